import type { BazelCredential, BazelServer, BazelUser } from '../../../builds/bazelrc/lines.ts';
import type { Permission } from '../../../transport/auth/roles.ts';
import type { InstanceConfig } from '../../config/instances.ts';
import { ANY_INSTANCE } from '../../config/schema/names.ts';
import type { ServerConfig } from '../../config/server-config.ts';
import { acceptsResults } from '../components/action-caches.ts';

/** Whose view of the server to describe. */
export interface BazelViewer {
  /** The instance that the viewer asks for. If it is empty, the most useful one is chosen. */
  readonly instance?: string;
  /** Whether the viewer's role and the ACL allow a request. Without this, everything is allowed. */
  readonly hasPermission?: (permission: Permission, request: string, instance: string) => boolean;
}

/** Describes what the server offers to Bazel, for `formatBazelrc`. */
export function describeBazelServer(
  config: ServerConfig,
  { grpcUrl, webUrl }: Pick<BazelServer, 'grpcUrl' | 'webUrl'>,
  { instance: wanted, hasPermission = () => true }: BazelViewer = {},
): BazelServer {
  // An instance named `*` serves every other name, including Bazel's default, which is empty.
  const names = wanted ? [wanted] : config.instances.map(({ name }) => (name === ANY_INSTANCE ? '' : name));
  const offers = names.flatMap((instance) => {
    const served = findInstance(config, instance);
    if (!served?.cas || !served.byteStream?.storage || !served.actionCache) return [];
    if (!hasPermission('read', 'GetActionResult', instance)) return [];
    const executes = served.execution?.endpoints.has('execution') === true;
    return {
      instance,
      hasCache: true,
      acceptsResults: acceptsResults(served.actionCache) && hasPermission('write', 'UpdateActionResult', instance),
      executes: executes && hasPermission('execute', 'Execute', instance),
      hasWorker: executes && (hasBuiltInWorker(config, served) || hasDefaultPool(config)),
    };
  });
  const noOffer = { instance: '', hasCache: false, acceptsResults: false, executes: false, hasWorker: false };
  return {
    ...(offers.find(({ hasWorker }) => hasWorker) ?? offers[0] ?? noOffer),
    grpcUrl: config.publicGrpcUrl ?? grpcUrl,
    webUrl: config.builds ? webUrl : '',
    recordsBuilds: config.builds !== undefined,
    isBehindProxy: config.publicGrpcUrl !== undefined,
    needsClientCert: config.channels[0].tls?.clientCa !== undefined,
  };
}

/** Describes a user of whom the server knows nothing: an anonymous one if that is allowed, or one with any role. */
export function describeUnknownUser({ authorization }: ServerConfig): BazelUser {
  if (!authorization || authorization.method === 'none') return { role: 'admin', credential: { kind: 'none' } };
  const { method, apiKeys, anonymousRole } = authorization;
  // With the method `headers`, a proxy identifies the caller.
  if (method === 'headers') return { role: 'trusted', credential: { kind: 'none' } };
  if (anonymousRole) return { role: anonymousRole, credential: { kind: 'none' } };
  if (authorization.oidc) return { credential: { kind: 'helper', program: 'kiln-credential-helper' } };
  const credential: BazelCredential = { kind: apiKeys ? 'key' : 'token' };
  return { credential };
}

function findInstance({ instances }: ServerConfig, wanted: string): InstanceConfig | undefined {
  return instances.find(({ name }) => name === wanted) ?? instances.find(({ name }) => name === ANY_INSTANCE);
}

/** A worker takes the actions of its own pool, and a reserved one takes only those that ask for its properties. */
function hasBuiltInWorker(config: ServerConfig, { execution }: InstanceConfig): boolean {
  const { worker } = config;
  return (
    worker !== undefined &&
    !worker.reserved &&
    findInstance(config, worker.instance)?.execution?.pool === execution?.pool
  );
}

/** An autoscaled pool starts workers for the actions that wait for it. */
function hasDefaultPool({ autoscaledPools }: ServerConfig): boolean {
  return autoscaledPools.some(({ kind, name }) => kind === 'worker' && name === 'default');
}
