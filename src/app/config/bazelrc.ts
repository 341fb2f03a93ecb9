import { EXECUTION_LOG_BAZEL_VERSION, EXECUTION_LOG_BAZELRC_LINE } from '../../builds/execution-log/bazel-flag.ts';
import type { ServerConfig } from './server-config.ts';

export interface ServerUrls {
  readonly grpcUrl: string;
  readonly httpUrl: string | undefined;
}

/** The flag is commented out, because a Bazel that lacks it would refuse to build. */
export const EXECUTION_LOG_LINES = [
  `# With Bazel ${EXECUTION_LOG_BAZEL_VERSION} or later, to name the file behind each miss (and put /bazel-* in .gitignore):`,
  `# ${EXECUTION_LOG_BAZELRC_LINE}`,
];

/** The advice for a Bazel that has no `--bes_header`. */
export const BAZEL_4_CREDENTIAL_LINE =
  '# Bazel 4 has no --bes_header: put KEY@ before the host in --bes_backend instead';

/**
 * Returns the lines that a user adds to a .bazelrc to use this server. They name the first instance that has a CAS,
 * ByteStream and an action cache, since Bazel needs all three.
 */
export function formatBazelrcLines(config: ServerConfig, { grpcUrl, httpUrl }: ServerUrls): string[] {
  const cacheLines = formatCacheLines(config, grpcUrl);
  const lines = [
    ...cacheLines,
    ...(config.builds && cacheLines.length > 0 ? EXECUTION_LOG_LINES : []),
    ...(config.builds ? [`build --bes_backend=${grpcUrl}`] : []),
    ...(config.builds && httpUrl ? [`build --bes_results_url=${httpUrl}/invocation/`] : []),
  ];
  return lines.length > 0 ? [...formatCredentialLines(config), ...lines] : [];
}

function formatCacheLines({ instances, worker }: ServerConfig, url: string): string[] {
  const instance = instances.find(({ cas, byteStream, actionCache }) => cas && byteStream && actionCache);
  if (!instance) return [];
  const executor = `build --remote_executor=${url}`;
  const cache = `build --remote_cache=${url}`;
  // An instance named `*` serves every instance name, including Bazel's default, which is empty.
  const needsNoInstanceFlag = ['', '*'].includes(instance.name);
  const instanceLines = needsNoInstanceFlag ? [] : [`build --remote_instance_name=${JSON.stringify(instance.name)}`];
  if (!instance.execution?.endpoints.has('execution')) return [...instanceLines, cache];
  // `worker` is set if the server has a built-in worker, so that it can run actions from the start.
  if (worker) return [...instanceLines, executor, '# Or, to use the cache and run actions locally:', `# ${cache}`];
  return [...instanceLines, cache, '# Or, once a worker has joined:', `# ${executor}`];
}

/** Returns commented-out flags for the credentials that each user must fill in. */
function formatCredentialLines({ authorization, builds, channels: [{ tls }] }: ServerConfig): string[] {
  const acceptsKeys = authorization?.apiKeys;
  const acceptsTokens = authorization?.method === 'jwt';
  return [
    acceptsKeys && '# With a key from `kiln key create`: build --remote_header=x-buildbuddy-api-key=KEY',
    acceptsKeys && builds && '# And for build events: build --bes_header=x-buildbuddy-api-key=KEY',
    acceptsTokens && '# With a token: build --remote_header="authorization=Bearer TOKEN"',
    acceptsTokens && builds && '# And for build events: build --bes_header="authorization=Bearer TOKEN"',
    (acceptsKeys || acceptsTokens) && builds && BAZEL_4_CREDENTIAL_LINE,
    tls && "# If a private CA signed the server's certificate: build --tls_certificate=FILE",
    tls?.clientCa && '# With your client certificate: build --tls_client_certificate=FILE --tls_client_key=FILE',
  ].filter((line) => typeof line === 'string');
}
