import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { createInterface } from 'node:readline/promises';
import { Writable } from 'node:stream';
import { invalidArgument } from '../../../lib/errors.ts';
import { MiB } from '../../../lib/units.ts';
import { Repos, SecretSchema } from '../../../protocol/proto/repos.ts';
import type { ClientFlags } from '../connection-options.ts';
import { formatTable, printNotice, printResult } from '../output.ts';
import { withRemote } from './connection.ts';
import { toProtoJson } from './display.ts';
import { resolveRepoName } from './local-repo.ts';

interface SecretFlags extends ClientFlags {
  repo?: string;
  file?: string;
}

/** This only bounds the memory used to read a value. The server enforces the real limit on a secret, of 64 KiB. */
const MAX_INPUT_BYTES = MiB;

export async function requestSetSecret(name: string, flags: SecretFlags): Promise<void> {
  const repo = resolveRepoName(flags.repo);
  const value = await readSecretValue(flags.file);
  const secret = await withRemote(flags, (remote) => remote.call(Repos.method.setSecret, { repo, name, value }));
  printResult(flags, toProtoJson(SecretSchema, secret), `Set ${secret.name} for ${secret.repo}.`);
}

export async function printSecrets(flags: SecretFlags): Promise<void> {
  const { secrets } = await withRemote(flags, (remote) =>
    remote.call(Repos.method.listSecrets, { repo: resolveRepoName(flags.repo) }),
  );
  const rows = secrets.map(({ name, setAt }) => [name, new Date(setAt).toISOString().slice(0, 10)]);
  const json = secrets.map((secret) => toProtoJson(SecretSchema, secret));
  printResult(flags, json, formatTable([['NAME', 'UPDATED'], ...rows]));
}

export async function requestRemoveSecret(name: string, flags: SecretFlags): Promise<void> {
  const request = { repo: resolveRepoName(flags.repo), name };
  // Removing is not idempotent, so the call is not retried.
  const secret = await withRemote(flags, (remote) => remote.call(Repos.method.removeSecret, request), { retries: 0 });
  printResult(flags, toProtoJson(SecretSchema, secret), `Removed ${secret.name} from ${secret.repo}.`);
}

/**
 * Reads a secret from a file, a prompt or stdin. It is never taken as an argument, which would expose it in the process
 * list and the shell's history.
 */
async function readSecretValue(file: string | undefined): Promise<string> {
  if (!file && process.stdin.isTTY) return promptWithoutEcho();
  let bytes = Buffer.alloc(0);
  for await (const chunk of file ? createReadStream(file) : process.stdin) {
    bytes = Buffer.concat([bytes, chunk]);
    if (bytes.length > MAX_INPUT_BYTES)
      throw invalidArgument('value', 'it is too large; a secret has a fixed limit of 64 KiB');
  }
  if (!isUtf8(bytes)) throw invalidArgument('value', 'it is not UTF-8 text; encode it as base64 first');
  // A piped value loses its final newline, such as the one that `echo` adds.
  return file ? String(bytes) : String(bytes).replace(/\r?\n$/, '');
}

async function promptWithoutEcho(): Promise<string> {
  printNotice('Type the value (input is hidden) and press Enter:');
  // Readline echoes what is typed to this stream, which discards it.
  const output = new Writable({ write: (_chunk, _encoding, done) => done() });
  // 130 is the conventional exit code after SIGINT.
  const lines = createInterface({ input: process.stdin, output, terminal: true }).on('SIGINT', () => process.exit(130));
  return lines.question('').finally(() => lines.close());
}
