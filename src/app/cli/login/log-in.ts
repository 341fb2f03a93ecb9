import { setTimeout } from 'node:timers/promises';
import { type BazelServer, formatBazelrc } from '../../../builds/bazelrc/lines.ts';
import { Code, errorMessage, hasCode, KilnError } from '../../../lib/errors.ts';
import { parseServerAddress } from '../../../lib/net/address.ts';
import { isLoopback, stripIpv6Brackets } from '../../../lib/net/hosts.ts';
import { SECOND } from '../../../lib/units.ts';
import type { EffectiveRole } from '../../../transport/auth/roles.ts';
import { escapeControlChars, formatTable, print, printNotice } from '../output.ts';
import { estimateHoldLeft, requestAccessToken } from './access-tokens.ts';
import { parseWebAddress } from './addresses.ts';
import { requestApproval } from './approval.ts';
import { findHelperProgram } from './helper-program.ts';
import { requestJson, type TlsFiles } from './http-client.ts';
import { endSession } from './log-out.ts';
import { type LoginSession, listLogins, type SavedLogin, saveLogin } from './saved-logins.ts';

interface LoginFlags extends TlsFiles {
  remote?: string;
  browser: boolean;
}

/** Implements `kiln login SERVER`. Only the lines for Bazel go to stdout. */
export async function logIn(server: string, flags: LoginFlags): Promise<void> {
  const url = parseWebAddress(server, 'server');
  const givenGrpcUrl = flags.remote && normalizeGrpcUrl(flags.remote, url);
  const previous = listLogins().find((login) => login.url === url);
  const tls = chooseTlsFiles(flags, previous);
  const { protocol, hostname } = new URL(url);
  if (protocol === 'http:' && !isLoopback(stripIpv6Brackets(hostname))) {
    printNotice(`Warning: ${url} has no TLS, so anyone on the network between can read your credentials.`);
  }

  const { secret, caller, role, scope, expiresAt } = await requestApproval(url, tls, flags.browser);
  const session = { url, secret, caller, tls };
  const holdLeftMs = previous ? estimateHoldLeft(previous) : 0;
  let bazelServer: BazelServer;
  try {
    const offered = await fetchOffer(session);
    const grpcUrl = givenGrpcUrl || offered.grpcUrl.replace('{host}', hostname);
    bazelServer = { ...offered, grpcUrl, webUrl: url };
    assertNoOtherLogin(url, grpcUrl);
    saveLogin({ ...session, grpcUrl });
  } catch (error) {
    await endSession(session).catch(() => {});
    throw error;
  }

  const rights = `with the role ${role}${scope ? ` in the scope ${scope}` : ''}`;
  const until = `${new Date(expiresAt).toISOString().slice(0, 16).replace('T', ' ')} UTC`;
  printNotice(escapeControlChars(`Logged in to ${url} as ${caller}, ${rights}, until ${until} at the latest.`));
  printNotice(
    escapeControlChars(`Kiln's commands use this login with --remote ${bazelServer.grpcUrl}, or KILN_REMOTE.`),
  );
  const credential = { kind: 'helper', program: findHelperProgram() } as const;
  const lines = formatBazelrc(bazelServer, { role: role as EffectiveRole, credential, tls });
  if (lines.length > 0) printNotice('');
  for (const line of lines) print(escapeControlChars(line));
  if (previous) await endReplacedSession(previous, holdLeftMs);
}

/** Ending the session at once would fail a build that is running. If the server is not told, the session just expires. */
async function endReplacedSession(previous: SavedLogin, holdLeftMs: number): Promise<void> {
  if (holdLeftMs > 0) {
    printNotice(`\nWaiting ${Math.ceil(holdLeftMs / SECOND)} s for Bazel to let go of the previous login…`);
    await setTimeout(holdLeftMs);
  }
  await endSession(previous).catch(() => {});
}

/** Implements `kiln login` with no server. It asks each server whether its login is still valid. */
export async function printLogins(): Promise<void> {
  const logins = listLogins();
  if (logins.length === 0) {
    throw new KilnError(
      Code.NOT_FOUND,
      "you are not logged in; run `kiln login URL` with the address of a server's web UI",
    );
  }
  const describeState = (login: SavedLogin): Promise<string> =>
    requestAccessToken(login, 5 * SECOND).then(
      () => 'valid',
      (error) => `${hasCode(error, Code.UNAUTHENTICATED) ? 'ended' : 'unknown'}: ${errorMessage(error)}`,
    );
  const rows = await Promise.all(
    logins.map(async (login) => [login.url, login.grpcUrl, login.caller, await describeState(login)]),
  );
  print(formatTable([['SERVER', 'GRPC', 'USER', 'STATE'], ...rows]));
}

async function fetchOffer(session: LoginSession): Promise<BazelServer> {
  const timeoutMs = 30 * SECOND;
  const { token } = await requestAccessToken(session, timeoutMs);
  return requestJson<BazelServer>(new URL('/api/bazel', session.url), { bearer: token, tls: session.tls, timeoutMs });
}

/** A server names its own gRPC address, and must not be able to take over that of another. */
function assertNoOtherLogin(url: string, grpcUrl: string): void {
  const { target } = parseServerAddress(grpcUrl);
  const other = listLogins().find(
    (login) => login.url !== url && parseServerAddress(login.grpcUrl).target.toLowerCase() === target.toLowerCase(),
  );
  if (!other) return;
  throw new KilnError(
    Code.FAILED_PRECONDITION,
    `your login to ${other.url} is already for ${grpcUrl}; run \`kiln logout ${other.url}\` first, or give another --remote`,
  );
}

/** An address with no scheme has TLS if the web UI has. */
function normalizeGrpcUrl(address: string, url: string): string {
  const { target, secure = url.startsWith('https:') } = parseServerAddress(address);
  return target.startsWith('unix:') ? target : `${secure ? 'grpcs' : 'grpc'}://${target}`;
}

/** A later login keeps the files of the earlier one, so that the command in "run kiln login URL" is enough. */
function chooseTlsFiles(flags: TlsFiles, previous: SavedLogin | undefined): TlsFiles {
  const {
    serverCert = previous?.tls.serverCert,
    clientCert = previous?.tls.clientCert,
    clientKey = previous?.tls.clientKey,
  } = flags;
  if (Boolean(clientCert) !== Boolean(clientKey)) {
    throw new KilnError(
      Code.INVALID_ARGUMENT,
      '--client-cert and --client-key go together, but one is missing; give both',
    );
  }
  return { serverCert, clientCert, clientKey };
}
