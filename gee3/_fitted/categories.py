from gee3._fitted.values import category_index  # FORWARD
from gee3._fitted.values import category_resid  # FORWARD
from gee3._fitted.values import fitted_probabilities  # FORWARD
from gee3._fitted.values import gradients  # FORWARD
from gee3._fitted.values import log_odds  # FORWARD
from gee3._fitted.values import predicted_categories  # FORWARD
from gee3._fitted.values import probabilities  # FORWARD
