import { randomBytes } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { BUILDS_SCHEMA, type BuildsDb, type BuildTables } from '../../../builds/tables.ts';
import { deriveKey } from '../../../lib/crypto/encryption.ts';
import { invalidArgument } from '../../../lib/errors.ts';
import { readTextFile } from '../../../lib/fs/text-file.ts';
import { createPolicyVerifier } from '../../../transport/auth/authorizer.ts';
import type { OidcProvider } from '../../../transport/auth/oidc/provider.ts';
import { restoreLostSessionEnds } from '../../../transport/auth/sessions/lost-ends.ts';
import { Sessions } from '../../../transport/auth/sessions/sessions.ts';
import { SESSIONS_SCHEMA, type SessionTables } from '../../../transport/auth/sessions/tables.ts';
import { takesCredentials } from '../../config/schema/authorization.ts';
import type { BuildsConfig, ServerConfig } from '../../config/server-config.ts';
import type { SignInDeps } from '../../web/deps.ts';
import { LoginRequests } from '../../web/login/login-requests.ts';
import { LOGINS_SCHEMA, type LoginTables } from '../../web/login/tables.ts';
import { SignInCookies } from '../../web/sign-in/cookies.ts';
import { openAccessPolicy } from './access.ts';
import { openMigratedDatabase } from './connections.ts';
import type { ComponentRegistry } from './registry.ts';

type OidcSection = NonNullable<NonNullable<ServerConfig['authorization']>['oidc']>;

/** Opens what signing in needs. Sessions are kept in the builds database, which every server with a web UI has. */
export function openSignIn(
  registry: ComponentRegistry,
  config: ServerConfig,
  builds: BuildsConfig,
): Promise<SignInDeps> {
  return registry.getOrCreate(builds, 'sign-in', async () => {
    const { authorization, http } = config;
    const { clock, limits, teardown, telemetry } = registry.context;
    const secret = await loadCookieSecret(await openMigratedDatabase<BuildTables>(registry, builds, BUILDS_SCHEMA));
    const key = Buffer.from(secret.slice(0, 64), 'hex');
    const cookies = new SignInCookies({
      key,
      serverId: secret.slice(64),
      clock,
      sessionLifetime: limits.signInLifetime,
    });
    if (!authorization || !takesCredentials(authorization)) return { cookies };
    const policy = await openAccessPolicy(registry, authorization);
    const provider = authorization.oidc && (await openOidcProvider(registry, authorization.oidc));
    const db = await openMigratedDatabase<SessionTables>(registry, builds, SESSIONS_SCHEMA);
    const sessions = new Sessions({
      db,
      serverKey: deriveKey(key, 'session tokens'),
      verifyCredential: createPolicyVerifier(policy),
      provider,
      clock,
      limits,
      log: telemetry.log,
    });
    if (db.countFailovers && registry.runsMaintenance)
      teardown.use(restoreLostSessionEnds(sessions.store, telemetry.log));
    const loginsDb = await openMigratedDatabase<LoginTables>(registry, builds, LOGINS_SCHEMA);
    const loginRequests = new LoginRequests(loginsDb, deriveKey(key, 'login requests'), clock);
    const takesKeys = Boolean(policy.keys) || authorization.method === 'jwt';
    return {
      cookies,
      sessions,
      loginRequests,
      provider,
      takesKeys,
      signInKeys: policy.keys,
      publicUrl: http?.publicUrl,
    };
  });
}

async function openOidcProvider(registry: ComponentRegistry, section: OidcSection): Promise<OidcProvider> {
  const { OidcProvider } = await import('../../../transport/auth/oidc/provider.ts');
  const { clock, teardown, telemetry } = registry.context;
  // A refresh goes on during a drain, because cutting it short could lose the user's new refresh token.
  const closed = new AbortController();
  setMaxListeners(0, closed.signal);
  teardown.defer(() => closed.abort());
  const { clientSecret, clientSecretFile: path, ...settings } = section;
  const file = path
    ? registry.watchFiles({ name: 'the OIDC client secret', paths: [path], read: () => readClientSecret(path) })
    : undefined;
  const getClientSecret = (): string | undefined => file?.current ?? clientSecret;
  const provider = new OidcProvider(settings, { clock, stopping: closed.signal, log: telemetry.log, getClientSecret });
  // The server's start does not wait for this, so a provider that is down cannot delay it.
  if (registry.runsMaintenance) void provider.warnIfUnusable();
  return provider;
}

function readClientSecret(path: string): string {
  const secret = readTextFile(path).trim();
  if (secret === '') throw invalidArgument('client-secret-file', `${path} is empty`);
  return secret;
}

/**
 * Loads the secret that replicas share, or creates it on first use. It is 36 bytes in hex: a key of 32, and 4 that go
 * in the cookies' names, so that two servers on one host do not overwrite each other's cookies.
 */
async function loadCookieSecret(db: BuildsDb): Promise<string> {
  const name = 'cookie';
  // Read before writing, so that a server can start on a full disk, where the database rejects writes.
  const stored = await db.query.selectFrom('kiln_secrets').select('value').where('name', '=', name).executeTakeFirst();
  if (stored) return stored.value;
  const { value } = await db.transaction(async ({ query }) => {
    await query
      .insertInto('kiln_secrets')
      .values({ name, value: randomBytes(36).toString('hex') })
      .onConflict((conflict) => conflict.doNothing())
      .execute();
    return query.selectFrom('kiln_secrets').select('value').where('name', '=', name).executeTakeFirstOrThrow();
  });
  return value;
}
