import { quote } from '../../../lib/errors.ts';
import type { Identity } from '../identity.ts';
import {
  accessDenied,
  applyRule,
  type ClaimRule,
  type Claims,
  expandCallerName,
  listPlaceholders,
  meetsConditions,
  readClaim,
  readClaimValues,
} from './claims.ts';
import { isEntra, isGoogle } from './known-issuers.ts';

/** A rule for users. Each condition that it has is a list, of which one value must match. */
export interface UserRule extends ClaimRule {
  readonly group?: readonly string[];
  readonly email?: readonly string[];
  readonly domain?: readonly string[];
}

/** Says how a provider's claims become a name and a role. */
export interface UserMapping {
  readonly issuer: string;
  readonly nameClaim?: string;
  readonly groupsClaim: string;
  /** The first rule that matches applies. */
  readonly rules: readonly UserRule[];
}

/** A user as the provider last described them. It is stored with their sign-in, so the field names must not change. */
export interface ProviderUser {
  readonly issuer: string;
  readonly clientId: string;
  readonly subject: string;
  /** The name that the user had when they signed in. */
  readonly name: string;
  readonly claims: Claims;
  readonly refreshToken?: string;
}

const MAX_LISTED_GROUPS = 5;

/** Entra does not verify `email`, whereas only a tenant's admins can set the name that it sends as `preferred_username`. */
function chooseNameClaim({ nameClaim, issuer }: UserMapping): string {
  return nameClaim ?? (isEntra(issuer) ? 'preferred_username' : 'email');
}

/** Lists the claims that a user's name and the rules depend on. */
export function listNeededClaims(mapping: UserMapping): string[] {
  const needed = mapping.rules.flatMap(({ group, email, domain, claims, scope = '' }) => [
    ...(group ? [mapping.groupsClaim] : []),
    ...(email || domain ? ['email'] : []),
    ...claims.map(([claim]) => claim),
    ...listPlaceholders(scope).filter((claim) => claim !== 'name'),
  ]);
  needed.push(chooseNameClaim(mapping));
  return needed.includes('email') ? [...needed, 'email_verified'] : needed;
}

/** Returns a user's name. It comes from one claim only, since a fallback would let one user take another's name. */
export function readUserName(mapping: UserMapping, claims: Claims): string {
  const claim = chooseNameClaim(mapping);
  const advice = 'an admin can name users by another claim, with name-claim';
  if (readClaim(claims, claim) === undefined) {
    throw accessDenied(`the sign-in provider sent no claim ${quote(claim)} to name you by; ${advice}`);
  }
  const name = expandCallerName(`{${claim}}`, claims);
  if (claim !== 'email') return name;
  if (readClaimValues(claims, 'email_verified').includes('false')) {
    throw accessDenied(
      `the sign-in provider has not verified the address ${quote(name)}; verify it there, or ${advice}`,
    );
  }
  return toAsciiLowerCase(name);
}

/** Returns a user's identity under the first rule that matches. Throws PERMISSION_DENIED, with the cause, if none does. */
export function identifyUser(mapping: UserMapping, user: ProviderUser): Identity {
  const { claims } = user;
  const groups = readClaimValues(claims, mapping.groupsClaim);
  const email = readVerifiedEmail(claims);
  // A private Google account can have a verified address at any domain, so only `hd` says that a company manages it.
  const domain = isGoogle(mapping.issuer) ? readClaimValues(claims, 'hd')[0] : email?.match(/@([^@]+)$/)?.[1];
  const allows = (wanted: readonly string[] | undefined, value: string | undefined): boolean =>
    wanted?.some((candidate) => toAsciiLowerCase(candidate) === value) ?? true;
  const rule = mapping.rules.find(
    (candidate) =>
      (candidate.group?.some((group) => groups.includes(group)) ?? true) &&
      allows(candidate.email, email) &&
      allows(candidate.domain, domain && toAsciiLowerCase(domain)) &&
      meetsConditions(claims, candidate.claims),
  );
  if (!rule) throw accessDenied(`the account ${user.name} has no role on this server${explainNoRole(mapping, claims)}`);
  const name = formatUserCaller(user);
  const granted = applyRule(rule, { ...claims, name: user.name });
  return { name, ...granted, actor: name, subject: `sso:${user.subject}`, workflow: '' };
}

/** Returns the name of a user's identity. Its prefix keeps it apart from those of keys and tokens. */
export function formatUserCaller({ name }: ProviderUser): string {
  return `sso:${name}`;
}

function readVerifiedEmail(claims: Claims): string | undefined {
  const isVerified = readClaimValues(claims, 'email_verified').includes('true');
  return isVerified && typeof claims.email === 'string' ? toAsciiLowerCase(claims.email) : undefined;
}

/** Completes the sentence "the account NAME has no role on this server". */
function explainNoRole({ rules, groupsClaim }: UserMapping, claims: Claims): string {
  if (!rules.some(({ group }) => group)) {
    const lacksEmail = rules.some(({ email, domain }) => email || domain) && !readVerifiedEmail(claims);
    return `${lacksEmail ? ', because the sign-in provider sent no verified e-mail address' : ''}; ask an admin for access`;
  }
  // Entra leaves the claim out for a user who is in more than 200 groups, and says so with one of these two.
  if (readClaim(claims._claim_names, groupsClaim) !== undefined || claims.hasgroups === true) {
    return ', because it is in too many groups for the sign-in provider to send them; ask an admin to send only the groups that are assigned to Kiln, or to use app roles';
  }
  const groups = readClaimValues(claims, groupsClaim);
  if (groups.length === 0) {
    return `, because the sign-in provider sent no groups in the claim ${quote(groupsClaim)}; ask an admin for access`;
  }
  const listed = groups.slice(0, MAX_LISTED_GROUPS).map(quote).join(', ');
  const more = groups.length > MAX_LISTED_GROUPS ? ` and ${groups.length - MAX_LISTED_GROUPS} more` : '';
  return `, because none is given to its groups (${listed}${more}); ask an admin for access`;
}

/** `toLowerCase` would turn some other characters into ASCII, such as the Kelvin sign into `k`. */
function toAsciiLowerCase(text: string): string {
  return text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}
