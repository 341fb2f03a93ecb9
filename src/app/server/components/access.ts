import { readTextFile } from '../../../lib/fs/text-file.ts';
import { MINUTE } from '../../../lib/units.ts';
import { Acl } from '../../../transport/auth/acl.ts';
import { ApiKeys, KEYS_SCHEMA, type KeyTables } from '../../../transport/auth/api-keys.ts';
import { type AccessPolicy, type Authorizer, PolicyAuthorizer } from '../../../transport/auth/authorizer.ts';
import { restoreLostRevocations } from '../../../transport/auth/lost-revocations.ts';
import { ROLES } from '../../../transport/auth/roles.ts';
import type { ConfigFile } from '../../config/config-file.ts';
import { readAclFile } from '../../config/schema/acl-file.ts';
import { type DatabaseConfig, openMigratedDatabase } from './connections.ts';
import type { ComponentRegistry } from './registry.ts';

type Authorization = NonNullable<ConfigFile['authorization']>;

/** Opens the API keys. `database` is the part of the config that says which database holds them. */
export function openApiKeys(registry: ComponentRegistry, database: DatabaseConfig): Promise<ApiKeys> {
  return registry.getOrCreate(
    database,
    'keys',
    async () => new ApiKeys(await openMigratedDatabase(registry, database, KEYS_SCHEMA), registry.context.clock),
  );
}

/**
 * Creates the authorizer for the config's `authorization` section. With no section, every call is allowed. `issued`
 * checks the credentials that the server itself issues, to CI runs and to sessions.
 */
export async function createAuthorizer(
  registry: ComponentRegistry,
  section: Authorization | undefined,
  issued: Pick<AccessPolicy, 'verifyRun' | 'sessions'>,
): Promise<Authorizer> {
  const { teardown, clock } = registry.context;
  if (section && registry.runsMaintenance) await provisionKeys(registry, section);
  if (section?.apiKeys && registry.runsMaintenance) await guardRevocations(registry, section.apiKeys);
  const policy = section ? await openAccessPolicy(registry, section) : ({ method: 'none' } as const);
  return teardown.use(new PolicyAuthorizer({ ...policy, ...issued }, clock));
}

async function guardRevocations(registry: ComponentRegistry, database: DatabaseConfig): Promise<void> {
  const { teardown, telemetry } = registry.context;
  const db = await openMigratedDatabase<KeyTables>(registry, database, KEYS_SCHEMA);
  if (db.countFailovers) teardown.use(restoreLostRevocations(db, telemetry.log));
}

async function provisionKeys(registry: ComponentRegistry, { apiKeys, provisionedKeys }: Authorization): Promise<void> {
  for (const role of ROLES) {
    const secret = provisionedKeys?.[role];
    if (!apiKeys || !secret) continue;
    const { name, revoked_at } = await (await openApiKeys(registry, apiKeys)).provision(secret, role);
    if (revoked_at === null) continue;
    registry.context.telemetry.log.warn(`the provisioned key ${name} was revoked, and is refused; generate a new one`);
  }
}

/** Opens the keys, the token verifiers and the ACL that an `authorization` section calls for. */
export function openAccessPolicy(registry: ComponentRegistry, section: Authorization): Promise<AccessPolicy> {
  return registry.getOrCreate(section, 'policy', () => createAccessPolicy(registry, section));
}

async function createAccessPolicy(registry: ComponentRegistry, section: Authorization): Promise<AccessPolicy> {
  const { method, apiKeys, aclConfig, anonymousRole } = section;
  return {
    // The schema has already refused `server`, the one method that a policy cannot have.
    method: method as AccessPolicy['method'],
    keys: apiKeys && (await openApiKeys(registry, apiKeys)),
    ...(await createTokenVerifiers(registry, section)),
    acl: aclConfig && watchAcl(registry, aclConfig.path),
    anonymousRole,
    // In these instances, a caller with no credential may do everything but administration.
    openInstances: [...section.allowUnauthenticatedInstances, ...section.allowUnauthorizedInstances],
    trustsLocal: section.allowLocalhostRequests,
  };
}

/** Each version of the file gets a new `Acl`, so no cached decision outlives the rules that made it. */
function watchAcl(registry: ComponentRegistry, path: string): AccessPolicy['acl'] {
  return registry.watchFiles({ name: 'the ACL', paths: [path], read: () => new Acl(readAclFile(path)) });
}

async function createTokenVerifiers(
  registry: ComponentRegistry,
  section: Authorization,
): Promise<Pick<AccessPolicy, 'verifyToken' | 'secrets'>> {
  const jwt = section.method === 'jwt' ? await createJwtMethodVerifier(registry, section) : {};
  if (section.trustedIssuers.length === 0) return jwt;
  const { addTrustedIssuers } = await import('./trusted-issuers.ts');
  return addTrustedIssuers(registry, section.trustedIssuers, jwt);
}

async function createJwtMethodVerifier(
  registry: ComponentRegistry,
  section: Authorization,
): Promise<Pick<AccessPolicy, 'verifyToken' | 'secrets'>> {
  const { createJwtVerifier } = await import('../../../transport/auth/jwt.ts');
  const { algorithm = '', secret, jwksUrl: urls = [], audience: audiences, issuer: issuers, roleClaim } = section;
  const { clock } = registry.context;
  const settings = { algorithm, audiences, issuers, roleClaim };
  if (!secret) {
    const keys = { urls, refreshMs: section.jwksFetchMinutes * MINUTE };
    return { verifyToken: createJwtVerifier({ ...settings, keys }, clock) };
  }
  const verifier = registry.watchFiles({
    name: 'the secret for tokens',
    paths: [secret],
    read: () => createJwtVerifier({ ...settings, keys: { secret: readTextFile(secret).trim() } }, clock),
  });
  return { verifyToken: (token) => verifier.current(token), secrets: [verifier] };
}
