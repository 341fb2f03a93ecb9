import { readFile } from 'node:fs/promises';
import {
  type BazelCredential,
  type BazelServer,
  type BazelUser,
  formatBazelrc,
} from '../../../builds/bazelrc/lines.ts';
import { Code, hasCode, KilnError, quote } from '../../../lib/errors.ts';
import { parseServerAddress } from '../../../lib/net/address.ts';
import { isLoopback, stripIpv6Brackets } from '../../../lib/net/hosts.ts';
import { Access } from '../../../protocol/proto/access.ts';
import { ApiService } from '../../../protocol/proto/api.ts';
import { Setup } from '../../../protocol/proto/setup.ts';
import type { EffectiveRole } from '../../../transport/auth/roles.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import type { ClientFlags } from '../connection-options.ts';
import { findHelperProgram } from '../login/helper-program.ts';
import { resolveUserCredentials } from '../login/user-credentials.ts';
import { print } from '../output.ts';
import { withRemote } from './connection.ts';

/** The first major version of Bazel for which `formatBazelrc` has a better set than the one for every version. */
const FIRST_RECENT_BAZEL = 7;

/** Implements `kiln bazelrc`. The lines hold the caller's own credential. */
export async function printBazelrc(flags: ClientFlags & { bazelVersion?: number }): Promise<void> {
  const { bazelVersion, apiKey, authToken, remote: address, instanceName } = flags;
  const lines = await withRemote(flags, async (remote) => {
    const { role } = await remote.call(Access.method.whoAmI, {});
    const server = await fetchBazelServer(remote, flags);
    if (!server.hasCache && (instanceName !== '' || !server.recordsBuilds)) {
      const where = instanceName === '' ? '' : ` in the instance ${quote(instanceName)}`;
      throw new KilnError(
        Code.FAILED_PRECONDITION,
        `${address} has no cache that you may read${where}; check --remote and --instance-name`,
      );
    }
    let credential: BazelCredential = { kind: 'none' };
    if (apiKey) credential = { kind: 'key', secret: apiKey.trim() };
    else if (authToken) credential = { kind: 'token', secret: (await readFile(authToken, 'utf8')).trim() };
    else if (resolveUserCredentials(flags).fetchToken) credential = { kind: 'helper', program: findHelperProgram() };
    const bazel = bazelVersion === undefined ? undefined : bazelVersion < FIRST_RECENT_BAZEL ? 'any' : 'recent';
    return formatBazelrc(server, { role: role as EffectiveRole, credential, bazel, tls: findTlsFiles(flags) });
  });
  print(lines.join('\n'));
}

/** Asks a server what it offers to Bazel. The gRPC address in the result is the one in `flags`. */
export async function fetchBazelServer(remote: RemoteInstance, flags: ClientFlags): Promise<BazelServer> {
  const { target, secure = Boolean(flags.serverCert ?? flags.clientCert) } = parseServerAddress(flags.remote);
  const isSocket = target.startsWith('unix:');
  const grpcUrl = isSocket ? target : `${secure ? 'grpcs' : 'grpc'}://${target}`;
  try {
    const setup = await remote.call(Setup.method.getBazelSetup, { instanceName: flags.instanceName });
    const web = URL.parse(setup.webUrl);
    // A server that knows no name of its own gives a loopback address, and the host of `--remote` is a better guess.
    if (web && !isSocket && isLoopback(stripIpv6Brackets(web.hostname))) web.hostname = new URL(grpcUrl).hostname;
    return { ...setup, grpcUrl, webUrl: web?.origin ?? '' };
  } catch (error) {
    if (!hasCode(error, Code.UNIMPLEMENTED)) throw error;
    return await describeOlderServer(remote, grpcUrl, flags.instanceName);
  }
}

/** Returns the TLS files with which a command reaches the server, since Bazel needs the same ones. */
export function findTlsFiles(flags: ClientFlags): BazelUser['tls'] {
  const { serverCert, extraServerCert, clientCert, clientKey } = resolveUserCredentials(flags);
  return { serverCert: serverCert ?? extraServerCert, clientCert, clientKey };
}

/** A server without the Setup service has only its capabilities to go by. */
async function describeOlderServer(remote: RemoteInstance, grpcUrl: string, instance: string): Promise<BazelServer> {
  const { cacheCapabilities, executionCapabilities } = await remote.capabilities();
  // A server that records builds refuses this empty request for another reason than that it lacks the method.
  const refusal = await remote.call(ApiService.method.getInvocation, {}).catch((error: unknown) => error);
  return {
    grpcUrl,
    webUrl: '',
    instance,
    hasCache: cacheCapabilities !== undefined,
    acceptsResults: cacheCapabilities?.actionCacheUpdateCapabilities?.updateEnabled ?? false,
    executes: executionCapabilities?.execEnabled ?? false,
    hasWorker: false,
    recordsBuilds: !hasCode(refusal, Code.UNIMPLEMENTED),
    isBehindProxy: false,
    needsClientCert: false,
  };
}
