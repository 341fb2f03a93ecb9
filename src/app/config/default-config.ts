import { join } from 'node:path';
import { stringify } from 'yaml';
import { invalidArgument } from '../../lib/errors.ts';
import { formatHostAndPort } from '../../lib/net/hosts.ts';
import { formatExactDuration, formatExactSize } from '../../lib/units.ts';
import { toKebabCase } from '../../lib/yaml/kebab-case.ts';
import { DEFAULT_ROOT_PATH } from '../../protocol/sandbox-settings.ts';
import { RUNNER_DEFAULTS, SERVER_DEFAULTS, type ServerFlags, WARM_DEFAULTS } from './flags.ts';
import { formatLimit, type Limits } from './limits.ts';
import { formatOidcLines } from './oidc-flags.ts';
import { defaultDatabaseUrl, defaultDataDir } from './paths.ts';

/**
 * Returns the YAML config that `kiln server start` runs when it is given no file, and that `--print-config` prints.
 * Going through YAML gives flags and files one code path.
 */
export function formatDefaultConfig(flags: ServerFlags): string {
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
    toKebabCase(key),
    formatLimit(key as keyof Limits, value),
  ]);
  // The built-in worker's cache of inputs takes disk space on top of `--max-size`.
  const workerCacheSize = Math.floor(maxSize / 4);
  const properties = toYaml(platform.map((property) => property.join('=')));
  return `server:
  - !channel
    address: ${toYaml(formatHostAndPort(host, port))}
${formatTlsLines(flags)}

http:
  address: ${toYaml(formatHostAndPort(host, httpPort))}
  hosts: ${toYaml(httpHost)}${flags.publicUrl ? `\n  public-url: ${toYaml(flags.publicUrl)}` : ''}
${flags.publicGrpcUrl ? `\npublic-grpc-url: ${toYaml(flags.publicGrpcUrl)}\n` : ''}
authorization:
${formatAuthorizationLines(flags, dataDir)}

data-dir: ${toYaml(dataDir)}

builds: {${flags.audit ? `audit: ${flags.audit}%` : ''}}

processes: ${flags.processes ?? 1}

# Remove this if workers are started on demand, so that actions wait for them.
fixed-fleet: true

ignore-properties: ${toYaml(flags.ignoreProperty ?? [])}

worker:
  ${slots === undefined ? '# slots: one per CPU' : `slots: ${slots}`}
  cache-size: ${formatExactSize(workerCacheSize)}
  platform: ${properties}
  reserved: ${flags.reserved ?? false}
  sandbox: ${sandbox}
  sandbox-mounts: ${toYaml(sandboxMount)}
  sandbox-allowed-syscalls: ${toYaml(flags.sandboxAllowSyscall ?? [])}
  ${flags.inputRoot ? `input-root: ${toYaml(flags.inputRoot)}` : `# input-root: ${DEFAULT_ROOT_PATH}`}
  container-images: ${toYaml(flags.containerImage ?? [])}
  ${flags.memory === undefined ? "# memory: most of the machine's memory" : `memory: ${formatExactSize(flags.memory)}`}
  ${flags.memoryLimit === undefined ? '# memory-limit: most of that' : `memory-limit: ${formatExactSize(flags.memoryLimit)}`}
  ${flags.diskLimit === undefined ? '# disk-limit: most of the spare space' : `disk-limit: ${formatExactSize(flags.diskLimit)}`}
  ${flags.processLimit === undefined ? '# process-limit: 4096 or more' : `process-limit: ${flags.processLimit}`}
  cgroups: ${flags.cgroups ?? 'auto'}
  max-warm: ${flags.maxWarm ?? WARM_DEFAULTS.maxWarm}
  warm-timeout: ${formatExactDuration(flags.warmTimeout ?? WARM_DEFAULTS.warmTimeout)}

runner:
  slots: ${flags.runnerSlots ?? RUNNER_DEFAULTS.slots}
  platform: ${properties}
  sandbox-mounts: ${toYaml(sandboxMount)}
  sandbox-allowed-syscalls: ${toYaml(flags.sandboxAllowSyscall ?? [])}

${stringify({ limits: Object.fromEntries(limits) })}
instances:
  - name: '*'

    storages:
      - !embedded-storage &store
        path: ${toYaml(join(dataDir, 'store'))}
        max-size: ${formatExactSize(maxSize)}

    caches:
      - !embedded-action-cache &results
        storage: *store

    schedulers:
      - !sql-scheduler &queue
        connection-string: ${toYaml(defaultDatabaseUrl(dataDir))}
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
          connection-string: ${toYaml(`sqlite:///${join(dataDir, 'logs.sqlite')}`)}
      - !remote-asset
        allowed-hosts: ${toYaml(flags.fetchHost ?? ['*'])}
        allowed-networks: ${toYaml(flags.fetchNetwork ?? [])}
`;
}

function formatTlsLines({ tlsCert, tlsKey, tlsClientCa }: ServerFlags): string {
  if (!tlsCert && !tlsKey && !tlsClientCa) return '    insecure-mode: true';
  if (!tlsCert || !tlsKey)
    throw invalidArgument(tlsCert ? '--tls-key' : '--tls-cert', 'TLS needs --tls-cert and --tls-key');
  return `    insecure-mode: false
    credentials:
      tls-server-key: ${toYaml(tlsKey)}
      tls-server-cert: ${toYaml(tlsCert)}${tlsClientCa ? `\n      tls-client-certs: ${toYaml(tlsClientCa)}` : ''}`;
}

function formatAuthorizationLines(flags: ServerFlags, dataDir: string): string {
  const { anonymousRole } = flags;
  const oidcLines = formatOidcLines(flags);
  const auth = flags.auth || oidcLines !== '';
  if (anonymousRole && !auth) {
    throw invalidArgument('--anonymous-role', 'it needs --auth; without --auth, everyone may do everything');
  }
  if (!auth) return '  method: none';
  return `  method: keys
  api-keys:
    connection-string: ${toYaml(defaultDatabaseUrl(dataDir))}${anonymousRole ? `\n  anonymous-role: ${anonymousRole}` : ''}${oidcLines}`;
}

/** Quotes a value for the template. JSON is valid YAML, and always fits on one line. */
function toYaml(value: unknown): string {
  return JSON.stringify(value);
}
