// How long a request would take on this server, and so whether to keep it.
// server_agent/forecast.py does the same in Python.
#pragma once
#include "engine/agent.h"

// Adds a job that has run, and has left the workers, to its queue's mean service time.
void rs_forecast_learn(rs_agent *agent, const rs_job *job, bool cut_short);
// Gives the seconds that a new job would wait in this queue. Every worker must be busy.
double rs_forecast_wait(const rs_agent *agent, unsigned queue, double now);
// Gives NULL if a new job can finish in time. Otherwise it gives the job to refuse: the new one,
// or one that waits in its way. If time is short, it also suspends time-slicing.
rs_job *rs_forecast_to_refuse(rs_agent *agent, rs_job *job, double now);
// Whether starting a job now would only hold up the others in its queue.
bool rs_forecast_is_too_late(const rs_agent *agent, const rs_job *job, double now);
