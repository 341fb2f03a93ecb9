/* The server's own types for what its API says. Nothing else of the server is imported. */

export type * from '../../src/app/web/views.ts';
export type * from '../../src/builds/views.ts';
export type * from '../../src/ci/runs/views.ts';
export type * from '../../src/ci/workflows/views.ts';
export type * from '../../src/execution/scheduler/views.ts';
