from gee3._data.dtypes import is_other_data  # FORWARD
from gee3._data.dtypes import to_pandas  # FORWARD
