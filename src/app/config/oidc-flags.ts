import { invalidArgument, quote } from '../../lib/errors.ts';
import { toKebabCase } from '../../lib/yaml/kebab-case.ts';
import { parseScopeTemplate } from '../../protocol/scope.ts';
import { assertRoleTakesScope, parseRole, type Role } from '../../transport/auth/roles.ts';

/** The flags of `kiln server start` that turn on single sign-on. The client secret is not among them. */
export interface OidcFlags {
  oidcIssuer?: string;
  oidcClientId?: string;
  oidcClientSecretFile?: string;
  oidcNameClaim?: string;
  oidcGroupsClaim?: string;
  oidcRole?: OidcRoleFlag[];
}

/** One rule, with the keys that it has in a config file. */
export interface OidcRoleFlag extends Partial<Record<'group' | 'email' | 'domain' | 'scope', string>> {
  role: Role;
  everyone?: boolean;
}

export const CLIENT_SECRET_VARIABLE = 'KILN_OIDC_CLIENT_SECRET';

/** With a config file, each of these flags is refused. The value says what to set in the file instead. */
export const OIDC_FLAG_KEYS = {
  oidcIssuer: 'authorization.oidc.issuer',
  oidcClientId: 'authorization.oidc.client-id',
  oidcClientSecretFile: 'authorization.oidc.client-secret-file',
  oidcNameClaim: 'authorization.oidc.name-claim',
  oidcGroupsClaim: 'authorization.oidc.groups-claim',
  oidcRole: 'authorization.oidc.rules',
} satisfies Record<keyof OidcFlags, string>;

/** Parses `ROLE[:SCOPE]=WHO`, such as `admin=group:build-team` or `write:user/{name}=everyone`. */
export function parseOidcRoleFlag(text: string): OidcRoleFlag {
  const [, name, scope, kind, value] = /^(\w+)(?::(.+?))?=(?:everyone|(group|email|domain):(.+))$/.exec(text) ?? [];
  if (!name) {
    throw new Error(
      `expected ROLE=group:NAME, ROLE=email:ADDRESS, ROLE=domain:NAME or ROLE=everyone, not ${quote(text)}`,
    );
  }
  const role = parseRole(name);
  if (scope) assertRoleTakesScope(role);
  return { ...(kind ? { [kind]: value } : { everyone: true }), role, scope: scope && parseScopeTemplate(scope) };
}

/** Returns the `oidc` key of the default config's `authorization` section, or an empty string if no flag asks for it. */
export function formatOidcLines(flags: OidcFlags): string {
  const [given] = (Object.keys(OIDC_FLAG_KEYS) as (keyof OidcFlags)[]).filter((flag) => flags[flag] !== undefined);
  if (!given) return '';
  const { oidcIssuer, oidcClientId, oidcRole = [] } = flags;
  if (!oidcIssuer || !oidcClientId || oidcRole.length === 0) {
    throw invalidArgument(
      `--${toKebabCase(given)}`,
      'single sign-on needs --oidc-issuer, --oidc-client-id and --oidc-role',
    );
  }
  const values = {
    issuer: oidcIssuer,
    'client-id': oidcClientId,
    'client-secret-file': flags.oidcClientSecretFile,
    'name-claim': flags.oidcNameClaim,
    'groups-claim': flags.oidcGroupsClaim,
  };
  const usesVariable = !flags.oidcClientSecretFile && process.env[CLIENT_SECRET_VARIABLE];
  // JSON is valid YAML. The variable is named and not expanded, so that `--print-config` shows no secret.
  const lines = [
    ...Object.entries(values).flatMap(([key, value]) => (value ? [`${key}: ${JSON.stringify(value)}`] : [])),
    ...(usesVariable ? [`client-secret: !expand-vars $${CLIENT_SECRET_VARIABLE}`] : []),
    'rules:',
    ...oidcRole.map((rule) => `  - ${JSON.stringify(rule)}`),
  ];
  return `\n  oidc:${lines.map((line) => `\n    ${line}`).join('')}`;
}
