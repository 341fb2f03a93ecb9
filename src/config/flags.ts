import type { Property } from '../core/platform.ts';
import { GiB } from '../core/units.ts';
import type { Limits } from './limits.ts';

export const SANDBOX_KINDS = ['auto', 'bubblewrap', 'none'] as const;
export type SandboxKind = (typeof SANDBOX_KINDS)[number];

/** What `kiln server start` takes. With a config file, those that are given override it. */
export interface ServerFlags {
  host?: string;
  port?: number;
  httpPort?: number;
  httpHost?: string[];
  dataDir?: string;
  maxSize?: number;
  slots?: number;
  platform?: Property[];
  sandbox?: SandboxKind;
  sandboxMount?: string[];
  allowInsecure?: boolean;
  limit?: Partial<Limits>;
}

export const SERVER_DEFAULTS = { host: '127.0.0.1', port: 50051, httpPort: 8080, maxSize: 10 * GiB } as const;
