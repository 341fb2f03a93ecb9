/* The server's own types for what its API says. Nothing else of the server is imported. */

export type * from '../../src/builds/views.ts';
export type * from '../../src/execution/views.ts';
export type * from '../../src/runs/views.ts';
export type * from '../../src/web/views.ts';
export type * from '../../src/workflows/views.ts';
