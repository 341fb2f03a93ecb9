/* The types of the server's API responses. */

export type * from '../../src/app/web/admin/views.ts';
export type * from '../../src/app/web/login/views.ts';
export type * from '../../src/app/web/sign-in/views.ts';
export type * from '../../src/app/web/views.ts';
export type * from '../../src/builds/audit/views.ts';
export type * from '../../src/builds/explain/views.ts';
export type * from '../../src/builds/failures/views.ts';
export type * from '../../src/builds/list/views.ts';
export type * from '../../src/builds/logs/views.ts';
export type * from '../../src/builds/profile/views.ts';
export type * from '../../src/builds/purges/views.ts';
export type * from '../../src/builds/team-causes/views.ts';
export type * from '../../src/builds/tests/views.ts';
export type * from '../../src/builds/timeline/views.ts';
export type * from '../../src/builds/trends/views.ts';
export type * from '../../src/builds/views.ts';
export type * from '../../src/ci/runs/views.ts';
export type * from '../../src/ci/workflows/views.ts';
export type * from '../../src/execution/scheduler/views.ts';
export type * from '../../src/transport/auth/audit-log/views.ts';
