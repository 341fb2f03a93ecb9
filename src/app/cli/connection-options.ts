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

/** For a command whose blobs may be on another server. */
export interface CasFlags extends RemoteFlags {
  remoteCas?: string;
  casServerCert?: string;
  casClientCert?: string;
  casClientKey?: string;
}

export interface ClientFlags extends RemoteFlags {
  json?: boolean;
  actionId?: string;
  invocationId?: string;
  correlationId?: string;
}

export function addRemoteOptions(command: Command): void {
  const fileOption = (flags: string, help: string, variable: string): Option =>
    new Option(flags, help).env(variable).argParser(parsePathFlag);
  command
    .optionsGroup('Server:')
    .addOption(
      new Option('--remote <address>', "the server's gRPC address")
        .env('KILN_REMOTE')
        .default('grpc://127.0.0.1:50051'),
    )
    .option('--instance-name <name>', 'the instance to use', flagParser(parseInstanceName), '')
    .addOption(
      new Option('--api-key <key>', 'an API key; other users can see a flag, so prefer the variable').env(
        'KILN_API_KEY',
      ),
    )
    .option('--auth-token <file>', 'a file with a token or an API key, in place of that', parsePathFlag)
    .addOption(
      fileOption('--server-cert <file>', "the authority that signed the server's certificate", 'KILN_SERVER_CERT'),
    )
    .addOption(fileOption('--client-cert <file>', "this client's certificate, for mutual TLS", 'KILN_CLIENT_CERT'))
    .addOption(fileOption('--client-key <file>', "that certificate's key", 'KILN_CLIENT_KEY'))
    .optionsGroup('Options:');
}

export function addCasOptions(command: Command): void {
  command
    .optionsGroup('Server:')
    .option('--remote-cas <address>', "the CAS's gRPC address, if it is not the server's")
    .option('--cas-server-cert <file>', 'as --server-cert, if the CAS needs another', parsePathFlag)
    .option('--cas-client-cert <file>', 'as --client-cert, likewise', parsePathFlag)
    .option('--cas-client-key <file>', 'as --client-key, likewise', parsePathFlag)
    .optionsGroup('Options:');
}

/** A command whose flags may come before or after its subcommand, as `bgd`'s come before. */
export function createAdminCommand(program: Command, name: string, description: string): Command {
  const command = program.command(name).description(description).configureHelp({ showGlobalOptions: true });
  addRemoteOptions(command);
  return command.option('--json', 'prints the result as JSON');
}

/** The same, with the flags for request metadata. */
export function createClientCommand(program: Command, name: string, description: string): Command {
  return createAdminCommand(program, name, description)
    .option('--action-id <id>', "for the calls' request metadata")
    .option('--invocation-id <id>', 'likewise')
    .option('--correlation-id <id>', 'likewise');
}

/** Over TLS, the files that BuildGrid's client looks for in its config folder are used if none are named. */
export function resolveCredentials(flags: RemoteFlags): ClientCredentials {
  const { remote, apiKey: token, authToken: tokenFile, serverCert, clientCert, clientKey } = flags;
  const given = { token, tokenFile, serverCert, clientCert, clientKey };
  if (!parseServerAddress(remote).secure) return given;
  const [extraServerCert, cert, key] = ['server.crt', 'client.crt', 'client.key']
    .map(resolveInConfigHome)
    .map((path) => [path].find(existsSync));
  const pair = !clientCert && !clientKey && cert && key ? { clientCert: cert, clientKey: key } : {};
  return { ...given, ...pair, extraServerCert };
}

/** The same flags, for the CAS. The server's certificates do not follow to a CAS whose address says that it is plain. */
export function resolveCasFlags<Flags extends CasFlags>(flags: Flags): Flags {
  const remote = flags.remoteCas ?? flags.remote;
  const inherited: Partial<RemoteFlags> = parseServerAddress(remote).secure === false && flags.remoteCas ? {} : flags;
  return {
    ...flags,
    remote,
    serverCert: flags.casServerCert ?? inherited.serverCert,
    clientCert: flags.casClientCert ?? inherited.clientCert,
    clientKey: flags.casClientKey ?? inherited.clientKey,
  };
}
