import { existsSync } from 'node:fs';
import { type Command, Option } from 'commander';
import { parseServerAddress } from '../../lib/net/address.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import type { ClientCredentials } from '../../transport/grpc/credentials.ts';
import { resolveInConfigHome } from '../config/paths.ts';
import { flagParser, parsePathFlag } from './options.ts';

/** The flags of every command that calls a server. */
export interface RemoteFlags {
  remote: string;
  instanceName: string;
  apiKey?: string;
  authToken?: string;
  serverCert?: string;
  clientCert?: string;
  clientKey?: string;
}

/** The flags of a command whose CAS may be on a different server. */
export interface CasFlags extends RemoteFlags {
  remoteCas?: string;
  casServerCert?: string;
  casClientCert?: string;
  casClientKey?: string;
}

/** The flags of a client command. The three ids are sent in the RequestMetadata of each call. */
export interface ClientFlags extends RemoteFlags {
  json?: boolean;
  actionId?: string;
  invocationId?: string;
  correlationId?: string;
}

export function addRemoteOptions(command: Command): void {
  command
    .optionsGroup('Server:')
    .addOption(
      new Option('--remote <address>', "the server's gRPC address: grpc://HOST:PORT, grpcs://HOST:PORT or unix:PATH")
        .env('KILN_REMOTE')
        .default('grpc://127.0.0.1:50051'),
    )
    .option('--instance-name <name>', 'the instance name to send', flagParser(parseInstanceName), '')
    .addOption(
      new Option(
        '--api-key <key>',
        'the API key to send; prefer the environment variable, because other users can see flags',
      ).env('KILN_API_KEY'),
    )
    .option('--auth-token <file>', 'a file that contains the token or API key to send', parsePathFlag);
  addTlsOptions(command);
  command.optionsGroup('Options:');
}

export function addTlsOptions(command: Command): void {
  const fileOption = (flags: string, help: string, variable: string): Option =>
    new Option(flags, help).env(variable).argParser(parsePathFlag);
  command
    .addOption(fileOption('--server-cert <file>', 'the CA certificate to verify the server with', 'KILN_SERVER_CERT'))
    .addOption(fileOption('--client-cert <file>', 'the client certificate, for mutual TLS', 'KILN_CLIENT_CERT'))
    .addOption(fileOption('--client-key <file>', 'the private key for --client-cert', 'KILN_CLIENT_KEY'));
}

export function addCasOptions(command: Command): void {
  command
    .optionsGroup('Server:')
    .option('--remote-cas <address>', 'the gRPC address of the CAS (default: the value of --remote)')
    .option(
      '--cas-server-cert <file>',
      'the CA certificate to verify the CAS with (default: --server-cert)',
      parsePathFlag,
    )
    .option('--cas-client-cert <file>', 'the client certificate for the CAS (default: --client-cert)', parsePathFlag)
    .option('--cas-client-key <file>', 'the private key for --cas-client-cert (default: --client-key)', parsePathFlag)
    .optionsGroup('Options:');
}

/**
 * Adds a command that has the connection flags and `--json`. They belong to the command and not to its subcommands, so
 * they may come before the subcommand's name, as in BuildGrid's `bgd`, or after it.
 */
export function createAdminCommand(program: Command, name: string, description: string): Command {
  const command = program.command(name).description(description).configureHelp({ showGlobalOptions: true });
  addRemoteOptions(command);
  return command.option('--json', 'print the result as JSON');
}

/** Adds a command that has the flags of `createAdminCommand`, and those that set its calls' RequestMetadata. */
export function createClientCommand(program: Command, name: string, description: string): Command {
  return createAdminCommand(program, name, description)
    .option('--action-id <id>', 'the action_id to send in the request metadata')
    .option('--invocation-id <id>', 'the tool_invocation_id to send in the request metadata')
    .option('--correlation-id <id>', 'the correlated_invocations_id to send in the request metadata');
}

/**
 * Returns the credentials that the flags name. Over TLS it also uses the files that BuildGrid's client looks for in the
 * user's config directory: server.crt as an extra CA, and client.crt and client.key unless the flags name their own.
 */
export function resolveCredentials(flags: RemoteFlags): ClientCredentials {
  const { remote, apiKey: token, authToken: tokenFile, serverCert, clientCert, clientKey } = flags;
  const given = { token, tokenFile, serverCert, clientCert, clientKey };
  if (!parseServerAddress(remote).secure) return given;
  const [extraServerCert, cert, key] = ['server.crt', 'client.crt', 'client.key']
    .map(resolveInConfigHome)
    .map((path) => (existsSync(path) ? path : undefined));
  const pair = !clientCert && !clientKey && cert && key ? { clientCert: cert, clientKey: key } : {};
  return { ...given, ...pair, extraServerCert };
}

/**
 * Returns the flags with the address and certificates replaced by those of the CAS. The certificates default to the
 * server's, unless `--remote-cas` names a plaintext address.
 */
export function resolveCasFlags<Flags extends CasFlags>(flags: Flags): Flags {
  const remote = flags.remoteCas ?? flags.remote;
  // `secure` is undefined, not false, for an address with no scheme.
  const inherited: Partial<RemoteFlags> = parseServerAddress(remote).secure === false && flags.remoteCas ? {} : flags;
  return {
    ...flags,
    remote,
    serverCert: flags.casServerCert ?? inherited.serverCert,
    clientCert: flags.casClientCert ?? inherited.clientCert,
    clientKey: flags.casClientKey ?? inherited.clientKey,
  };
}
