"""Runs with one fault each, and the promises that must hold through it."""

from racksched.testbed.drills import clean, messy
from racksched.testbed.drills.drill import Drill

DRILLS: dict[str, type[Drill]] = {
    "loss": clean.Loss,
    "server-crash": clean.ServerCrash,
    "switch-restart": clean.SwitchRestart,
    "controller-restart": clean.ControllerRestart,
    "reconfigure": clean.Reconfigure,
    "overflow": clean.Overflow,
    "surge": messy.Surge,
    "black-hole": messy.BlackHole,
    "hung-server": messy.HungServer,
    "rolling-restart": messy.RollingRestart,
    "cold-start": messy.ColdStart,
}
