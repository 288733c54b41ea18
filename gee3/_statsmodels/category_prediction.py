category_prediction = None  # FORWARD
