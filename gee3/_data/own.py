from gee3._data.table import meaning_of  # FORWARD
from gee3._data.table import own_column  # FORWARD
from gee3._data.table import with_meaning  # FORWARD
