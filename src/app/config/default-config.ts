import { join } from 'node:path';
import { stringify } from 'yaml';
import { invalidArgument } from '../../lib/errors.ts';
import { hostAndPort } from '../../lib/net/hosts.ts';
import { exactDuration, exactSize } from '../../lib/units.ts';
import { keyName } from '../../lib/yaml/key-name.ts';
import { RUNNER_DEFAULTS, SERVER_DEFAULTS, type ServerFlags, WARM_DEFAULTS } from './flags.ts';
import { databaseUrlIn, defaultDataDir } from './folders.ts';
import { formatLimit, type Limits } from './limits.ts';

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
  const limits = Object.entries(flags.limit ?? {}).map(([key, value]) => [
    keyName(key),
    formatLimit(key as keyof Limits, value),
  ]);
  const properties = text(platform.map((property) => property.join('=')));
  return `server:
  - !channel
    address: ${text(hostAndPort(host, port))}
${tlsLines(flags)}

http:
  address: ${text(hostAndPort(host, httpPort))}
  hosts: ${text(httpHost)}${flags.publicUrl ? `\n  public-url: ${text(flags.publicUrl)}` : ''}

authorization:
${authorizationLines(flags, dataDir)}

data-dir: ${text(dataDir)}

builds: {}

processes: ${flags.processes ?? 1}

worker:
  ${slots === undefined ? '# slots: one a CPU' : `slots: ${slots}`}
  cache-size: ${exactSize(Math.floor(maxSize / 4))}
  platform: ${properties}
  sandbox: ${sandbox}
  sandbox-mounts: ${text(sandboxMount)}
  container-images: ${text(flags.containerImage ?? [])}
  ${flags.memory === undefined ? "# memory: the machine's" : `memory: ${exactSize(flags.memory)}`}
  max-warm: ${flags.maxWarm ?? WARM_DEFAULTS.maxWarm}
  warm-timeout: ${exactDuration(flags.warmTimeout ?? WARM_DEFAULTS.warmTimeout)}

runner:
  slots: ${flags.runnerSlots ?? RUNNER_DEFAULTS.slots}
  platform: ${properties}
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
        connection-string: ${text(databaseUrlIn(dataDir))}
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
      - !logstream
        stream-storage: !sql-logstream-storage
          connection-string: ${text(`sqlite:///${join(dataDir, 'logs.sqlite')}`)}
      - !remote-asset
        allowed-hosts: ${text(flags.fetchHost ?? ['*'])}
        allowed-networks: ${text(flags.fetchNetwork ?? [])}
`;
}

function tlsLines({ tlsCert, tlsKey, tlsClientCa }: ServerFlags): string {
  if (!tlsCert && !tlsKey && !tlsClientCa) return '    insecure-mode: true';
  if (!tlsCert || !tlsKey)
    throw invalidArgument(tlsCert ? '--tls-key' : '--tls-cert', 'TLS needs --tls-cert and --tls-key');
  return `    insecure-mode: false
    credentials:
      tls-server-key: ${text(tlsKey)}
      tls-server-cert: ${text(tlsCert)}${tlsClientCa ? `\n      tls-client-certs: ${text(tlsClientCa)}` : ''}`;
}

function authorizationLines({ auth, anonymousRole }: ServerFlags, dataDir: string): string {
  if (anonymousRole && !auth) throw invalidArgument('--anonymous-role', 'without --auth, everyone may do everything');
  if (!auth) return '  method: none';
  return `  method: keys
  api-keys:
    connection-string: ${text(databaseUrlIn(dataDir))}${anonymousRole ? `\n  anonymous-role: ${anonymousRole}` : ''}`;
}

function text(value: unknown): string {
  return JSON.stringify(value);
}
