import { readTextFile } from '../../../lib/fs/text-file.ts';
import { MINUTE } from '../../../lib/units.ts';
import { Acl } from '../../../transport/auth/acl.ts';
import { ApiKeys, KEYS_SCHEMA } from '../../../transport/auth/api-keys.ts';
import { type AccessPolicy, type Guard, PolicyGuard } from '../../../transport/auth/guard.ts';
import type { ConfigFile } from '../../config/config-file.ts';
import { type SqlUser, tablesOf } from './connections.ts';
import type { Workshop } from './workshop.ts';

type Authorization = NonNullable<ConfigFile['authorization']>;

export function apiKeysOf(shop: Workshop, database: SqlUser): Promise<ApiKeys> {
  return shop.once(
    database,
    'keys',
    async () => new ApiKeys(await tablesOf(shop, database, KEYS_SCHEMA), shop.site.clock),
  );
}

export async function guardOf(
  shop: Workshop,
  section: Authorization | undefined,
  verifyRun: AccessPolicy['verifyRun'],
): Promise<Guard> {
  const { teardown, clock } = shop.site;
  const policy = section ? await policyOf(shop, section) : ({ method: 'none' } as const);
  return teardown.use(new PolicyGuard({ ...policy, verifyRun }, clock));
}

async function policyOf(shop: Workshop, section: Authorization): Promise<AccessPolicy> {
  const { method, apiKeys, aclConfig, anonymousRole } = section;
  return {
    method: method as AccessPolicy['method'],
    keys: apiKeys && (await apiKeysOf(shop, apiKeys)),
    verifyToken: method === 'jwt' ? await tokenVerifierOf(shop, section) : undefined,
    acl: aclConfig && new Acl(aclConfig.rules),
    anonymousRole,
    openInstances: [...section.allowUnauthenticatedInstances, ...section.allowUnauthorizedInstances],
    trustsLocal: section.allowLocalhostRequests,
  };
}

async function tokenVerifierOf({ site }: Workshop, section: Authorization): Promise<AccessPolicy['verifyToken']> {
  const { jwtVerifier } = await import('../../../transport/auth/jwt.ts');
  const { algorithm = '', secret, jwksUrl: urls = [], audience: audiences, issuer: issuers, roleClaim } = section;
  const keys = secret
    ? { secret: readTextFile(secret).trim() }
    : { urls, refreshMs: section.jwksFetchMinutes * MINUTE };
  return jwtVerifier({ algorithm, keys, audiences, issuers, roleClaim }, site.clock);
}
