/* An FMU of version VERSION around the snippets in model.h, which c_fmus.py writes.

   Every variable is a double in one array. Arguments that it ignores are left out, which C's calling
   convention allows. */
#include <fcntl.h>
#include <float.h>
#include <math.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define JOIN(version, name) fmi##version##name
#define NAME(version, name) JOIN(version, name)
#define FMI(name) NAME(VERSION, name)
#if VERSION == 2
#define STATE(verb) NAME(VERSION, verb##FMUstate)
#define LOG(text) ((void (*)(void *, const char *, int, const char *, const char *, ...))m->log)( \
    m->environment, m->name, ERROR, "", "%s", text)
#else
#define STATE(verb) NAME(VERSION, verb##FMUState)
#define LOG(text) ((void (*)(void *, int, const char *, const char *))m->log)( \
    m->environment, ERROR, "", text)
#endif
#define FAIL(text) do { if (m->logging) LOG(text); return ERROR; } while (0)
#define DISCARD_STEP() return DISCARD
#define END_SIMULATION() do { m->ended = true; m->reached = t; return DISCARD; } while (0)
/* Appends a line to a file, and leaves nothing open. */
#define RECORD(...) do { FILE *file = fopen(getenv("FMU_RECORD"), "a"); \
    fprintf(file, __VA_ARGS__); fputc('\n', file); fclose(file); } while (0)

enum { OK, DISCARD = 2, ERROR };
typedef struct {
    double values[32], stop, tolerance, reached;
    bool ended;
    /* What follows is no part of a saved state. */
    void *log, *environment;
    bool logging;
    char name[99];
} Model;
static const size_t SIZE = __builtin_offsetof(Model, log);

#include "model.h"

static Model *create(const char *name, void *log, void *environment, bool logging) {
    Model *m = calloc(1, sizeof(Model));
    m->log = log, m->environment = environment, m->logging = logging;
    strncpy(m->name, name, sizeof m->name - 1);
    STARTS;
    return m;
}
static int set_up(Model *m, bool tolerant, double tolerance, bool stops, double stop) {
    m->tolerance = tolerant ? tolerance : NAN, m->stop = stops ? stop : NAN;
    SETUP;
    return OK;
}
static int step(Model *m, double t, double h, bool no_rollback) {
    if (t + h > m->stop) FAIL("That is past the stop time.");
    m->reached = t + h, m->ended = false;
    STEP;
    return OK;
}

int FMI(ExitInitializationMode)(Model *m) { INITIALISE; return OK; }
int FMI(Terminate)(void) { return OK; }
void FMI(FreeInstance)(Model *m) { free(m); }
int STATE(Get)(Model *m, void **state) { *state = memcpy(malloc(SIZE), m, SIZE); return OK; }
int STATE(Set)(Model *m, void *state) { memcpy(m, state, SIZE); return OK; }
int STATE(Free)(Model *m, void **state) { free(*state); return OK; }
int STATE(Serialize)(Model *m, void *state, char *data) { memcpy(data, state, SIZE); return OK; }
#define ACCESS(kind, type) \
    int FMI(Set##kind)(Model *m, unsigned *at, size_t count, type *given) { \
        for (size_t n = 0; n < count; n++) m->values[at[n]] = given[n]; \
        return OK; \
    } \
    int FMI(Get##kind)(Model *m, unsigned *at, size_t count, type *found) { \
        OUTPUT; \
        for (size_t n = 0; n < count; n++) found[n] = m->values[at[n]]; \
        return OK; \
    }

#if VERSION == 2
ACCESS(Real, double) ACCESS(Integer, int) ACCESS(Boolean, int)
Model *fmi2Instantiate(char *name, int type, char *token, char *resources, void **callbacks,
        int visible, int logging) {
    return create(name, callbacks[0], ANONYMOUS ? NULL : callbacks[4], logging);
}
int fmi2SetupExperiment(Model *m, int tolerant, double tolerance, double start, int stops,
        double stop) {
    return set_up(m, tolerant, tolerance, stops, stop);
}
/* FMPy asks for every function. */
#define IDLE(name) int fmi2##name(void) { return OK; }
IDLE(GetVersion) IDLE(GetTypesPlatform) IDLE(Reset) IDLE(SetDebugLogging) IDLE(GetString)
IDLE(SetString) IDLE(GetDirectionalDerivative) IDLE(SetRealInputDerivatives) IDLE(CancelStep)
IDLE(GetRealOutputDerivatives) IDLE(GetStatus) IDLE(GetIntegerStatus) IDLE(GetStringStatus)
int fmi2EnterInitializationMode(void) { return OK; }
int fmi2DoStep(Model *m, double t, double h, int no_rollback) { return step(m, t, h, no_rollback); }
int fmi2GetBooleanStatus(Model *m, int kind, int *ended) { *ended = m->ended; return OK; }
int fmi2GetRealStatus(Model *m, int kind, double *time) { *time = m->reached; return OK; }
int fmi2SerializedFMUstateSize(Model *m, void *state, size_t *size) { *size = SIZE; return OK; }
int fmi2DeSerializeFMUstate(Model *m, char *data, size_t size, void **state) {
#else
ACCESS(Float64, double) ACCESS(Int32, int) ACCESS(Boolean, bool)
Model *fmi3InstantiateCoSimulation(char *name, char *token, char *resources, bool visible,
        bool logging, bool events, bool early, void *required, size_t n, void *key, void *log) {
    return create(name, log, key, logging);
}
int fmi3EnterInitializationMode(Model *m, bool tolerant, double tolerance, double start, bool stops,
        double stop) {
    return set_up(m, tolerant, tolerance, stops, stop);
}
int fmi3DoStep(Model *m, double t, double h, bool no_rollback, bool *event, bool *ended,
        bool *early, double *reached) {
    int status = step(m, t, h, no_rollback);
    *event = *early = false, *ended = m->ended, *reached = m->reached;
    return m->ended ? OK : status;
}
int fmi3SerializedFMUStateSize(Model *m, void *state, size_t *size) { *size = SIZE; return OK; }
int fmi3DeserializeFMUState(Model *m, char *data, size_t size, void **state) {
#endif
    *state = memcpy(malloc(SIZE), data, SIZE);
    return OK;
}
