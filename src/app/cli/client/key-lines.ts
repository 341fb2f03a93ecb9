import { formatBazelrc } from '../../../builds/bazelrc/lines.ts';
import { errorMessage } from '../../../lib/errors.ts';
import { formatHostAndPort, toConnectableHost } from '../../../lib/net/hosts.ts';
import type { Role } from '../../../transport/auth/roles.ts';
import type { ListenerConfig } from '../../config/listen-config.ts';
import { defaultDataDir } from '../../config/paths.ts';
import type { LocalBazelSetup } from '../../server/bazel/local-setup.ts';
import { loadConfigArgument } from '../config-argument.ts';
import type { ClientFlags } from '../connection-options.ts';
import { fetchBazelServer, findTlsFiles } from './bazelrc.ts';
import { withRemote } from './connection.ts';

/** Names the server of a key: by its address if `isRemote`, and otherwise by its config or its data directory. */
type ServerChoice = ClientFlags & { isRemote: boolean; dataDir?: string; config?: string };

/** Returns advice on how to use a new key. All of it is valid in a bazelrc. It never throws, since the key exists. */
export async function formatKeyAdvice(server: ServerChoice, role: Role, secret: string): Promise<string[]> {
  let setup: LocalBazelSetup | undefined;
  try {
    setup = await findSetup(server);
  } catch (error) {
    return [`# For the lines that connect Bazel, run \`kiln bazelrc\` with this key (${errorMessage(error)}).`];
  }
  if (role === 'worker') {
    const remote = setup?.server.grpcUrl ?? 'ADDRESS';
    return [`# This key is for workers and runners, not for Bazel: KILN_API_KEY=KEY kiln worker --remote ${remote}`];
  }
  if (!setup) return ['# Once the server has started, this prints the lines for Bazel: KILN_API_KEY=KEY kiln bazelrc'];
  // A script that captures the key would not expect to find it in its log too.
  const credential = {
    kind: 'key',
    secret: process.stdout.isTTY && process.stderr.isTTY ? secret : undefined,
  } as const;
  return [...formatBazelrc(setup.server, { role, credential, tls: setup.tls }), ...setup.advice];
}

async function findSetup(flags: ServerChoice): Promise<LocalBazelSetup | undefined> {
  if (flags.isRemote) {
    const server = await withRemote(flags, (remote) => fetchBazelServer(remote, flags));
    // The new key's holder has a client certificate of their own, and not the admin's.
    return { server, tls: { serverCert: findTlsFiles(flags)?.serverCert }, advice: [] };
  }
  const { describeLocalSetup, loadLocalSetup } = await import('../../server/bazel/local-setup.ts');
  if (!flags.config) return await loadLocalSetup(flags.dataDir ?? defaultDataDir());
  const { configFromFile } = await import('../../config/server-config.ts');
  const config = configFromFile(await loadConfigArgument(flags.config));
  // What the server saved is better than its config, which flags may have overridden.
  const saved = config.dataDir ? await loadLocalSetup(config.dataDir) : undefined;
  const grpcUrl = predictUrl('grpc', config.channels[0]);
  if (saved || !grpcUrl) return saved;
  return describeLocalSetup(config, grpcUrl, config.http && predictUrl('http', config.http));
}

/** Returns the URL at which this machine will reach a listener, or undefined if the system is to choose its port. */
function predictUrl(scheme: string, { address, tls }: ListenerConfig): string | undefined {
  if ('socket' in address) return `unix:${address.socket}`;
  if (address.port === 0) return undefined;
  return `${scheme}${tls ? 's' : ''}://${formatHostAndPort(toConnectableHost(address.host), address.port)}`;
}
