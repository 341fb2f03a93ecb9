import { join } from 'node:path';
import { stringify } from 'yaml';
import { exactSize } from '../core/units.ts';
import { SERVER_DEFAULTS, type ServerFlags } from './flags.ts';
import { defaultDataDir } from './folders.ts';
import { hostAndPort } from './hosts.ts';
import { formatLimit, type Limits, limitName } from './limits.ts';

/** What `kiln server start` runs when it is given no file, as a file. */
export function defaultConfigText(flags: ServerFlags): string {
  const { host, port, httpPort, maxSize } = { ...SERVER_DEFAULTS, ...flags };
  const {
    dataDir = defaultDataDir(),
    slots,
    platform = [],
    sandbox = 'auto',
    sandboxMount = [],
    httpHost = [],
  } = flags;
  const text = (value: unknown): string => JSON.stringify(value);
  const limits = Object.entries(flags.limit ?? {}).map(([key, value]) => [
    limitName(key),
    formatLimit(key as keyof Limits, value),
  ]);
  return `server:
  - !channel
    address: ${text(hostAndPort(host, port))}
    insecure-mode: true

http:
  address: ${text(hostAndPort(host, httpPort))}
  hosts: ${text(httpHost)}

data-dir: ${text(dataDir)}

worker:
  ${slots === undefined ? '# slots: one a CPU' : `slots: ${slots}`}
  cache-size: ${exactSize(Math.floor(maxSize / 4))}
  platform: ${text(platform.map((property) => property.join('=')))}
  sandbox: ${sandbox}
  sandbox-mounts: ${text(sandboxMount)}

${stringify({ limits: Object.fromEntries(limits) })}
instances:
  - name: '*'

    storages:
      - !embedded-storage &store
        path: ${text(join(dataDir, 'store'))}
        max-size: ${exactSize(maxSize)}

    caches:
      - !embedded-action-cache &results
        storage: *store

    schedulers:
      - !sql-scheduler &queue
        connection-string: ${text(`sqlite:///${join(dataDir, 'kiln.sqlite')}`)}
        storage: *store
        action-cache: *results
        property-set: !open-property-set

    services:
      - !cas
        storage: *store
      - !bytestream
        storage: *store
      - !action-cache
        cache: *results
      - !execution
        scheduler: *queue
`;
}
