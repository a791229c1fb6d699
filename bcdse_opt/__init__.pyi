# What an editor sees of the names that `__init__.py` loads on first use.
from bcdse_opt.api import build_model as build_model
from bcdse_opt.api import build_series_model as build_series_model
from bcdse_opt.api import estimate as estimate
from bcdse_opt.api import solve as solve
from bcdse_opt.calibration.outcome import Calibration as Calibration
from bcdse_opt.calibration.study import calibrate as calibrate
from bcdse_opt.errors import EstimationError as EstimationError
from bcdse_opt.errors import InputError as InputError
from bcdse_opt.io.feeders.any_format import read_network as read_network
from bcdse_opt.io.feeders.any_format import write_network as write_network
from bcdse_opt.io.meters.any_format import read_measurements as read_measurements
from bcdse_opt.io.meters.pandapower import (
    read_pandapower_measurements as read_pandapower_measurements,
)
from bcdse_opt.network.network import Network as Network
from bcdse_opt.results.opening import read_result as read_result
from bcdse_opt.results.result import Result as Result
from bcdse_opt.series.files import estimate_to_folder as estimate_to_folder
from bcdse_opt.studies.allocate.study import allocate as allocate
from bcdse_opt.studies.check import check as check
from bcdse_opt.studies.compare import compare as compare
from bcdse_opt.studies.demo_feeder import demo_network as demo_network
from bcdse_opt.studies.power_flow import power_flow as power_flow
from bcdse_opt.studies.risk.forecast import Forecast as Forecast
from bcdse_opt.studies.risk.study import risk as risk
from bcdse_opt.studies.simulate.study import Simulation as Simulation
from bcdse_opt.studies.simulate.study import simulate as simulate
from bcdse_opt.studies.tune.study import tune as tune
from bcdse_opt.studies.validate.scores import Validation as Validation
from bcdse_opt.studies.validate.study import validate as validate

__version__: str
