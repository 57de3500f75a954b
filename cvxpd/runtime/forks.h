/* Making a fork wait until no other thread's solve is inside BLAS.

   OpenBLAS takes a lock in most calls, which a child would inherit, and its own handler of forks deadlocks the parent
   if a call is using threads. The forking thread holds the interpreter lock, so every solve soon goes to sleep waiting
   for it. A handler of os.register_at_fork would not do: Python code runs after it, which can give that lock away. */
#ifndef CVXPD_FORKS_H
#define CVXPD_FORKS_H

#include <Python.h>

#ifdef __linux__
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

#define CVXPD_LONGEST_WAIT_MS 60000

/* A list of the system's ids of the threads that are solving. */
static PyObject *cvxpd_solving_threads;

static int cvxpd_is_running(unsigned long thread) {
    char path[64], line[128], *name_end = NULL;
    FILE *file;
    snprintf(path, sizeof path, "/proc/self/task/%lu/stat", thread);
    if (!(file = fopen(path, "r"))) return 0;
    if (fgets(line, sizeof line, file)) name_end = strrchr(line, ')'); /* The line is "id (name) state ...". */
    fclose(file);
    return name_end && (name_end[2] == 'R' || name_end[2] == 'D');
}

static int cvxpd_another_solve_is_running(void) {
    for (Py_ssize_t k = 0; k < PyList_GET_SIZE(cvxpd_solving_threads); k++) {
        unsigned long thread = PyLong_AsUnsignedLong(PyList_GET_ITEM(cvxpd_solving_threads, k));
        if (thread != PyThread_get_thread_native_id() && cvxpd_is_running(thread)) return 1;
    }
    return 0;
}

static void cvxpd_wait_for_solves(void) {
    const struct timespec millisecond = {0, 1000000};
    if (!Py_IsInitialized() || !PyGILState_Check()) return;
    for (int waited = 0; waited < CVXPD_LONGEST_WAIT_MS && cvxpd_another_solve_is_running(); waited++)
        nanosleep(&millisecond, NULL);
}

/* The handler that was registered last runs first, so OpenBLAS must have been loaded before this call. */
static void cvxpd_make_forks_wait_for(PyObject *threads) {
    cvxpd_solving_threads = Py_NewRef(threads);
    pthread_atfork(cvxpd_wait_for_solves, NULL, NULL);
}
#else
static void cvxpd_make_forks_wait_for(PyObject *threads) { (void)threads; }
#endif

#endif
