// Sweeps of Robertson's problem and of HIRES with CVODE's BDF methods, on all cores.
// The wheel that carries SUNDIALS has no headers, so its functions are declared here.
#include <stdint.h>
#include <string.h>

typedef void *Handle;
typedef int Rhs(double, Handle, Handle, void *);
enum { BDF = 2, NORMAL = 1 };

int SUNContext_Create(int, Handle *), SUNContext_Free(Handle *);
Handle N_VNew_Serial(int64_t, Handle), SUNDenseMatrix(int64_t, int64_t, Handle);
Handle SUNLinSol_Dense(Handle, Handle, Handle), CVodeCreate(int, Handle);
double *N_VGetArrayPointer(Handle);
int CVodeInit(Handle, Rhs *, double, Handle), CVodeReInit(Handle, double, Handle);
int CVodeSStolerances(Handle, double, double), CVodeSetLinearSolver(Handle, Handle, Handle);
int CVodeSetUserData(Handle, void *), CVodeSetMaxNumSteps(Handle, long);
int CVode(Handle, double, Handle, double *, int), SUNLinSolFree(Handle);
void CVodeFree(Handle *), N_VDestroy(Handle), SUNMatDestroy(Handle);

static int robertson(double t, Handle state, Handle slope, void *data) {
  const double *y = N_VGetArrayPointer(state), *k = data;
  double *f = N_VGetArrayPointer(slope);
  f[0] = k[2] * y[1] * y[2] - k[0] * y[0];
  f[2] = k[1] * y[1] * y[1];
  f[1] = -f[0] - f[2];
  return 0;
}

static int hires(double t, Handle state, Handle slope, void *data) {
  const double *y = N_VGetArrayPointer(state), *k = data;
  double *f = N_VGetArrayPointer(slope), binding = k[6] * y[5] * y[7];
  f[0] = -k[0] * y[0] + k[1] * y[1] + k[2] * y[2] + k[9];
  f[1] = k[0] * y[0] - (k[1] + k[2]) * y[1];
  f[2] = -(k[2] + k[0]) * y[2] + k[1] * y[3] + k[4] * y[4];
  f[3] = k[2] * y[1] + k[0] * y[2] - (k[1] + k[3]) * y[3];
  f[4] = -(k[0] + k[4]) * y[4] + k[1] * y[5] + k[5] * y[6];
  f[5] = -binding + k[3] * y[3] + k[0] * y[4] - k[1] * y[5] + k[7] * y[6];
  f[6] = binding - (k[7] + k[8]) * y[6];
  f[7] = -f[6];
  return 0;
}

// `settings` holds rtol and atol. Each row of `rates` gets `times` rows of `ys`.
void sweep(int count, int n, int width, int times, const double *settings, const double *y0,
           const double *ts, double *rates, double *ys) {
#pragma omp parallel
  {
    Handle context;
    SUNContext_Create(0, &context);
    Handle y = N_VNew_Serial(n, context), matrix = SUNDenseMatrix(n, n, context);
    Handle linear = SUNLinSol_Dense(y, matrix, context), solver = CVodeCreate(BDF, context);
    double *values = N_VGetArrayPointer(y), reached;
    memcpy(values, y0, n * sizeof *y0);
    CVodeInit(solver, n == 3 ? robertson : hires, 0, y);
    CVodeSStolerances(solver, settings[0], settings[1]);
    CVodeSetLinearSolver(solver, linear, matrix);
    CVodeSetMaxNumSteps(solver, 100000);
#pragma omp for schedule(dynamic, 16)
    for (int row = 0; row < count; row++) {
      memcpy(values, y0, n * sizeof *y0);
      CVodeReInit(solver, 0, y);
      CVodeSetUserData(solver, rates + row * width);
      for (int i = 0; i < times; i++) {
        CVode(solver, ts[i], y, &reached, NORMAL);
        memcpy(ys + (row * times + i) * n, values, n * sizeof *ys);
      }
    }
    CVodeFree(&solver), SUNLinSolFree(linear), SUNMatDestroy(matrix), N_VDestroy(y);
    SUNContext_Free(&context);
  }
}
