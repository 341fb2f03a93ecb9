import type { ServerConfig } from './server-config.ts';

export interface ServerUrls {
  readonly grpcUrl: string;
  readonly httpUrl: string | undefined;
}

/**
 * Returns the lines that a user adds to a .bazelrc to use this server. They name the first instance that has a CAS,
 * ByteStream and an action cache, since Bazel needs all three.
 */
export function formatBazelrcLines(config: ServerConfig, { grpcUrl, httpUrl }: ServerUrls): string[] {
  const lines = [
    ...formatCacheLines(config, grpcUrl),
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
    acceptsTokens && '# With a token: build --remote_header="authorization=Bearer TOKEN"',
    (acceptsKeys || acceptsTokens) &&
      builds &&
      '# Older Bazel versions omit that header from build events: put KEY@ before the host in --bes_backend',
    tls && "# If a private CA signed the server's certificate: build --tls_certificate=FILE",
    tls?.clientCa && '# With your client certificate: build --tls_client_certificate=FILE --tls_client_key=FILE',
  ].filter((line) => typeof line === 'string');
}
