import { Code, KilnError } from '../../../lib/errors.ts';
import { readTextFile } from '../../../lib/fs/text-file.ts';
import { SECOND } from '../../../lib/units.ts';
import { requestJson } from './http-client.ts';

export interface BearerToken {
  readonly token: string;
  /** It is absent if the token does not say when it expires. */
  readonly expiresAt?: number;
  /** How long a client may send the token before it asks again. */
  readonly maxHoldMs?: number;
}

export type TokenSource = () => Promise<BearerToken>;

/** Bazel ends a helper after 10 s, which leaves time for two attempts. */
const GITHUB_TIMEOUT_MS = 4 * SECOND;

/** Returns the source of the credential that the environment gives, if any, and the variable that names it. */
export function findEnvironmentSource(env = process.env): { variable: string; source: TokenSource } | undefined {
  const sources: Record<string, (value: string) => Promise<string> | string> = {
    KILN_API_KEY: (key) => key,
    KILN_TOKEN: (token) => token,
    // Kubernetes replaces the file before its token expires.
    KILN_TOKEN_FILE: readTextFile,
    KILN_OIDC_AUDIENCE: (audience) => requestGitHubToken(audience, env),
  };
  for (const [variable, read] of Object.entries(sources)) {
    const value = env[variable];
    if (value) return { variable, source: async () => checkToken((await read(value)).trim(), variable) };
  }
  return undefined;
}

async function requestGitHubToken(audience: string, env: NodeJS.ProcessEnv): Promise<string> {
  const url = URL.parse(env.ACTIONS_ID_TOKEN_REQUEST_URL ?? '');
  const bearer = env.ACTIONS_ID_TOKEN_REQUEST_TOKEN;
  if (!url || !bearer) {
    throw new KilnError(
      Code.UNAUTHENTICATED,
      'KILN_OIDC_AUDIENCE is set, and GitHub Actions offers this job no token; give the job `permissions: {id-token: write}`',
    );
  }
  url.searchParams.set('audience', audience);
  const ask = (): Promise<{ value?: unknown }> => requestJson(url, { bearer, timeoutMs: GITHUB_TIMEOUT_MS });
  try {
    const { value } = await ask().catch((error) => (error.code === Code.UNAVAILABLE ? ask() : Promise.reject(error)));
    return typeof value === 'string' ? value : '';
  } catch (error) {
    throw KilnError.from(error).withContext('GitHub Actions gave no token');
  }
}

function checkToken(token: string, variable: string): BearerToken {
  const refuse = (problem: string): KilnError =>
    new KilnError(Code.UNAUTHENTICATED, `the credential from ${variable} ${problem}`);
  if (!/^[!-~]+$/.test(token)) throw refuse('is empty, or has a space or a character that is not allowed in a header');
  const expiresAt = readExpiry(token);
  if (expiresAt !== undefined && expiresAt <= Date.now()) {
    throw refuse(`expired at ${new Date(expiresAt).toISOString()}; give the job a token that lasts as long as it does`);
  }
  return { token, expiresAt };
}

/** Reads a JSON Web Token's expiry. Only the server verifies the token. */
function readExpiry(token: string): number | undefined {
  try {
    const { exp } = JSON.parse(Buffer.from(token.split('.')[1] ?? '', 'base64url').toString());
    return Number.isFinite(exp) && exp > 0 ? exp * SECOND : undefined;
  } catch {
    return undefined;
  }
}
