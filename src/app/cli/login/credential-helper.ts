import { Code, errorMessage, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { KiB } from '../../../lib/units.ts';
import { findEnvironmentSource } from './ci-tokens.ts';
import { listLogins } from './saved-logins.ts';
import { chooseRenewalTime, findTokenSource } from './token-sources.ts';

/* Bazel runs this program several times in each build, so it imports no package, and little of Kiln. */

const MAX_REQUEST_LENGTH = 64 * KiB;
const USAGE = `Usage: kiln-credential-helper get

Gives Bazel a short-lived credential for a Kiln server. Bazel runs it, given:

  build --credential_helper=HOST=kiln-credential-helper

It reads {"uri": "..."} from stdin. The credential is that of \`kiln login\`, or,
for the server that KILN_REMOTE or KILN_URL names, the first of these:

  KILN_API_KEY        an API key
  KILN_TOKEN          a CI provider's OIDC token, as GitLab gives it
  KILN_TOKEN_FILE     a file that holds one, as Kubernetes gives it
  KILN_OIDC_AUDIENCE  the audience of a token to request from GitHub Actions
`;

/** Implements the Credential Helpers Specification, which has the one command `get`. */
export async function runCredentialHelper([command]: readonly string[]): Promise<void> {
  if (command !== 'get') {
    const isAsked = command === '--help' || command === '-h';
    (isAsked ? process.stdout : process.stderr).write(USAGE);
    process.exitCode = isAsked ? 0 : 2;
    return;
  }
  try {
    const uri = await readRequestedUri();
    const source = findTokenSource({ uri });
    if (!source) throw createNoCredentialError(uri);
    const token = await source();
    // Bazel refuses a time that has a fraction of a second.
    const expires = `${new Date(chooseRenewalTime(token)).toISOString().slice(0, 19)}Z`;
    process.stdout.write(`${JSON.stringify({ headers: { Authorization: [`Bearer ${token.token}`] }, expires })}\n`);
  } catch (error) {
    process.stderr.write(`kiln: ${errorMessage(error)}\n`);
    process.exitCode = 1;
  }
}

async function readRequestedUri(): Promise<URL> {
  let text = '';
  for await (const chunk of process.stdin.setEncoding('utf8')) {
    text += chunk;
    if (text.length > MAX_REQUEST_LENGTH) break;
  }
  try {
    return new URL(JSON.parse(text).uri);
  } catch {
    throw invalidArgument('stdin', 'expected a request such as {"uri": "https://kiln.example.com"}');
  }
}

function createNoCredentialError({ host, hostname }: URL): KilnError {
  const given = findEnvironmentSource();
  const others = listLogins().map(({ url, grpcUrl }) => `${url} (${grpcUrl})`);
  const sentences = [
    `you are not logged in to ${host}; run \`kiln login URL\` with the address of its web UI, such as https://${hostname}`,
    others.length > 0 && `You are logged in to ${others.join(', ')}`,
    given
      ? `${given.variable} is used only for the server that KILN_REMOTE or KILN_URL names`
      : 'To use a key instead, as in CI, set KILN_API_KEY, and set KILN_REMOTE to the address in --remote_cache',
  ];
  return new KilnError(Code.UNAUTHENTICATED, sentences.filter(Boolean).join('. '));
}
