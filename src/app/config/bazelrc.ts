import type { ServerConfig } from './server-config.ts';

export interface ServerUrls {
  readonly grpcUrl: string;
  readonly httpUrl: string | undefined;
}

/** For the first instance that Bazel can use with no other server. */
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
  const [executor, cache] = [`build --remote_executor=${url}`, `build --remote_cache=${url}`];
  const instanceLines = ['', '*'].includes(instance.name)
    ? []
    : [`build --remote_instance_name=${JSON.stringify(instance.name)}`];
  if (!instance.execution?.endpoints.has('execution')) return [...instanceLines, cache];
  if (worker) return [...instanceLines, executor, '# Or, to use the cache and run actions locally:', `# ${cache}`];
  return [...instanceLines, cache, '# Or, once a worker has joined:', `# ${executor}`];
}

/** What each user must fill in. */
function formatCredentialLines({ authorization, builds, channels: [{ tls }] }: ServerConfig): string[] {
  const [acceptsKeys, acceptsTokens] = [authorization?.apiKeys, authorization?.method === 'jwt'];
  return [
    acceptsKeys && '# With a key from `kiln key create`: build --remote_header=x-buildbuddy-api-key=KEY',
    acceptsTokens && '# With a token: build --remote_header="authorization=Bearer TOKEN"',
    (acceptsKeys || acceptsTokens) &&
      builds &&
      '# An older Bazel sends that header with no build event: put KEY@ before the host of --bes_backend',
    tls && '# If the authority of the certificate is a private one: build --tls_certificate=FILE',
    tls?.clientCa && '# With your certificate: build --tls_client_certificate=FILE --tls_client_key=FILE',
  ].filter((line) => typeof line === 'string');
}
