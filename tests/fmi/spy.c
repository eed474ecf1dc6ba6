/* An FMU of version VERSION that appends each call to the file $FMU_RECORD.

   It integrates its input: y' = u. A step that begins at or after t = 1 does what `fault` says.
   Arguments that it ignores are left out, which C's calling convention allows. */
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define JOIN(version, name) fmi##version##name
#define NAME(version, name) JOIN(version, name)
#define FMI(name) NAME(VERSION, name)
#if VERSION == 2
#define STATE(verb) NAME(VERSION, verb##FMUstate)
#else
#define STATE(verb) NAME(VERSION, verb##FMUState)
#endif
#define TRACE(...) do { FILE *file = fopen(getenv("FMU_RECORD"), "a"); \
    fprintf(file, __VA_ARGS__); fputc('\n', file); fclose(file); } while (0)

enum { U, Y, FAULT, TIME, BEFORE, COUNT };
enum { ENDS = 1, DISCARD, ERROR, FATAL, CRASH, HANG, CHATTY, NO_ROLLBACK, NO_SERIALISING, UNDOES,
    NOISY };
typedef struct { double values[COUNT]; void (*log)(); void *environment; } Spy;
static const size_t SIZE = sizeof(double[COUNT]);

static void say(Spy *spy, int status, const char *text) {
#if VERSION == 2
    ((void (*)(void *, const char *, int, const char *, const char *, ...))spy->log)(
        spy->environment, "spy", status, "", "%s", text);
#else
    ((void (*)(void *, int, const char *, const char *))spy->log)(
        spy->environment, status, "", text);
#endif
}

static Spy *create(const char *token, void *log, void *environment) {
    Spy *spy = calloc(1, sizeof(Spy));
    TRACE("Instantiate");
    spy->log = log, spy->environment = environment;
    if (strcmp(token, "spy") == 0) return spy;
    say(spy, ERROR, "wrong token");
    return NULL;
}

static int set(Spy *spy, const unsigned *at, size_t count, const double *values) {
    for (size_t n = 0; n < count; n++) {
        TRACE("Set %s %g", at[n] == U ? "u" : "fault", values[n]);
        spy->values[at[n]] = values[n];
    }
    return 0;
}

static int get(Spy *spy, const unsigned *at, size_t count, double *values) {
    TRACE("Get");
    for (size_t n = 0; n < count; n++) values[n] = spy->values[at[n]];
    return 0;
}

static int step(Spy *spy, double time, double size, int no_rollback) {
    int fault = time >= 1 ? spy->values[FAULT] : 0;
    TRACE("DoStep %.17g %.17g %d", time, size, no_rollback);
    if (fault == UNDOES && !no_rollback) spy->values[Y] = spy->values[BEFORE];
    spy->values[BEFORE] = spy->values[Y];
    spy->values[Y] += fault == NOISY ? rand() % 1000 * (rand() % 1000) : size * spy->values[U];
    spy->values[TIME] = time + size;
    if (fault == CHATTY) for (int n = 0; n < 1000; n++) say(spy, 1, "all is well");
    if (fault >= DISCARD && fault <= HANG) {
        for (int n = 0; n < 1000; n++) say(spy, 1, "the valve is sticking");
        say(spy, ERROR, "the valve is stuck");
    }
    if (fault == CRASH) abort();
    while (fault == HANG) pause();
    return fault <= FATAL ? fault : 0;
}

int FMI(ExitInitializationMode)(void) { TRACE("ExitInitializationMode"); return 0; }
int FMI(Terminate)(void) { TRACE("Terminate"); return 0; }
void FMI(FreeInstance)(Spy *spy) { TRACE("FreeInstance"); free(spy); }
int STATE(Get)(Spy *spy, void **state) {
    TRACE("GetState");
    if (spy->values[FAULT] == NO_ROLLBACK) return ERROR;
    *state = memcpy(malloc(SIZE), spy->values, SIZE);
    return 0;
}
int STATE(Set)(Spy *spy, void *state) { TRACE("SetState"); memcpy(spy, state, SIZE); return 0; }
int STATE(Free)(Spy *spy, void **state) { TRACE("FreeState"); free(*state); return 0; }
int STATE(Serialize)(Spy *spy, void *state, char *data) {
    memcpy(data, state, SIZE);
    return spy->values[FAULT] == NO_SERIALISING ? ERROR : 0;
}
static int measure(size_t *size) { *size = SIZE; return 0; }
static int revive(const char *data, void **state) {
    *state = memcpy(malloc(SIZE), data, SIZE);
    return 0;
}

#if VERSION == 2
Spy *fmi2Instantiate(char *name, int type, char *token, char *resources, void **callbacks) {
    return create(token, callbacks[0], callbacks[4]);
}
int fmi2SetupExperiment(Spy *spy, int tolerant, double tolerance, double start) {
    TRACE("Start %g", start);
    return 0;
}
int fmi2EnterInitializationMode(void) { TRACE("EnterInitializationMode"); return 0; }
int fmi2SetReal(Spy *spy, unsigned *at, size_t n, double *v) { return set(spy, at, n, v); }
int fmi2GetReal(Spy *spy, unsigned *at, size_t n, double *v) { return get(spy, at, n, v); }
int fmi2DoStep(Spy *spy, double time, double size, int no_rollback) {
    int status = step(spy, time, size, no_rollback);
    return status == ENDS ? DISCARD : status;
}
int fmi2GetBooleanStatus(Spy *spy, int kind, int *ended) {
    *ended = kind == 3 && spy->values[FAULT] == ENDS;
    return 0;
}
int fmi2GetRealStatus(Spy *spy, int kind, double *time) {
    *time = spy->values[TIME];
    return kind == 2 ? 0 : ERROR;
}
int fmi2SerializedFMUstateSize(Spy *spy, void *state, size_t *size) { return measure(size); }
int fmi2DeSerializeFMUstate(Spy *spy, char *data, size_t n, void **to) { return revive(data, to); }
#else
Spy *fmi3InstantiateCoSimulation(char *name, char *token, char *resources, bool visible,
        bool logging, bool events, bool early, void *required, size_t n, void *key, void *log) {
    return create(token, log, key);
}
int fmi3EnterInitializationMode(Spy *spy, bool tolerant, double tolerance, double start) {
    TRACE("Start %g\nEnterInitializationMode", start);
    return 0;
}
int fmi3SetFloat64(Spy *spy, unsigned *at, size_t n, double *v) { return set(spy, at, n, v); }
int fmi3GetFloat64(Spy *spy, unsigned *at, size_t n, double *v) { return get(spy, at, n, v); }
int fmi3DoStep(Spy *spy, double time, double size, bool no_rollback, bool *event, bool *ended,
        bool *early, double *reached) {
    int status = step(spy, time, size, no_rollback);
    *event = *early = false, *ended = status == ENDS, *reached = time + size;
    return *ended ? 0 : status;
}
int fmi3SerializedFMUStateSize(Spy *spy, void *state, size_t *size) { return measure(size); }
int fmi3DeserializeFMUState(Spy *spy, char *data, size_t n, void **to) { return revive(data, to); }
#endif
