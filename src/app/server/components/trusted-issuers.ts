import { createLocalJWKSet, type JWTVerifyGetKey } from 'jose';
import { errorMessage, invalidArgument } from '../../../lib/errors.ts';
import type { Reloadable } from '../../../lib/fs/reloadable.ts';
import { readTextFile } from '../../../lib/fs/text-file.ts';
import type { AccessPolicy } from '../../../transport/auth/authorizer.ts';
import { IssuerKeys } from '../../../transport/auth/oidc/issuer-keys.ts';
import { createTrustedIssuerVerifier, type TrustedIssuer } from '../../../transport/auth/oidc/trusted-issuers.ts';
import type { ConfigFile } from '../../config/config-file.ts';
import type { ComponentRegistry } from './registry.ts';

type TokenPolicy = Pick<AccessPolicy, 'verifyToken' | 'secrets'>;

/** Adds the tokens of `trusted-issuers` to those that `others` accepts. */
export function addTrustedIssuers(
  registry: ComponentRegistry,
  entries: NonNullable<ConfigFile['authorization']>['trustedIssuers'],
  others: TokenPolicy,
): TokenPolicy {
  const { clock, stopping, telemetry } = registry.context;
  const secrets: Reloadable<unknown>[] = [...(others.secrets ?? [])];
  const issuers = entries.map((entry): TrustedIssuer => {
    const { jwksFile: path } = entry;
    if (!path) return { ...entry, getKey: new IssuerKeys(entry, { clock, stopping, log: telemetry.log }).getKey };
    const keys = registry.watchFiles({
      name: `the keys of ${entry.name}`,
      paths: [path],
      read: () => readKeySet(path),
    });
    secrets.push(keys);
    return { ...entry, getKey: (header, token) => keys.current(header, token) };
  });
  return { verifyToken: createTrustedIssuerVerifier(issuers, clock, others.verifyToken), secrets };
}

function readKeySet(path: string): JWTVerifyGetKey {
  const text = readTextFile(path);
  try {
    return createLocalJWKSet(JSON.parse(text));
  } catch (error) {
    throw invalidArgument('jwks-file', `${path} does not hold a JSON Web Key Set: ${errorMessage(error)}`);
  }
}
