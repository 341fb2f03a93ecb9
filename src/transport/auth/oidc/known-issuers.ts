import type { ClaimCondition } from './claims.ts';

/* What Kiln knows about the large identity providers, which it recognizes by their issuer's URL. */

export function isGoogle(issuer: string): boolean {
  return /^https:\/\/accounts\.google\.com\/?$/i.test(issuer);
}

export function isEntra(issuer: string): boolean {
  return /^https:\/\/login\.(?:microsoftonline\.(?:com|us)|partner\.microsoftonline\.cn)\//i.test(issuer);
}

/** Whether an Entra issuer stands for every tenant, or for personal accounts. Anyone can choose their claims there. */
export function isMultiTenantEntra(issuer: string): boolean {
  return (
    isEntra(issuer) && /\/(?:common|organizations|consumers|9188040d-6c67-4c5b-b112-36a304b66dad)(?:\/|$)/i.test(issuer)
  );
}

const LITERAL = /^[^*]+$/;
/** Matches a pattern for `OWNER/NAME` whose owner has no wildcard. */
const LITERAL_OWNER = /^[^*/]+(?:\/|$)/;

/**
 * The issuers that sign a token with any audience for anyone who has an account. Each lists the claims that say whose
 * token it is, with the form that a pattern must have to tie that claim to one owner.
 */
const PUBLIC_ISSUERS: Readonly<Record<string, Readonly<Record<string, RegExp>>>> = {
  'https://token.actions.githubusercontent.com': {
    repository: LITERAL_OWNER,
    repository_id: LITERAL,
    repository_owner: LITERAL,
    repository_owner_id: LITERAL,
    enterprise: LITERAL,
    enterprise_id: LITERAL,
    // `job_workflow_ref` is not here, because anyone can call a public repository's reusable workflow.
    workflow_ref: LITERAL_OWNER,
    sub: /^repo:[^*/]+\//,
  },
  'https://gitlab.com': {
    project_path: LITERAL_OWNER,
    project_id: LITERAL,
    namespace_path: LITERAL_OWNER,
    namespace_id: LITERAL,
    sub: /^project_path:[^*/]+\//,
  },
  'https://agent.buildkite.com': {
    organization_slug: LITERAL,
    organization_id: LITERAL,
    pipeline_id: LITERAL,
    sub: /^organization:[^*:]+:/,
  },
  'https://accounts.google.com': { email: /@[^*@]+$/, sub: LITERAL, hd: LITERAL },
};

/** These claims are the same in all of an issuer's tokens, or are chosen by whoever asks for one. */
const UNSELECTIVE_CLAIMS = ['iss', 'aud'];

/** Says why a rule with these conditions would admit callers who are not the operator's, or returns undefined. */
export function findOpenRuleProblem(issuer: string, conditions: readonly ClaimCondition[]): string | undefined {
  const ownerClaims = PUBLIC_ISSUERS[issuer.replace(/\/$/, '')];
  if (!ownerClaims) {
    const isSelective = ([claim, patterns]: ClaimCondition): boolean =>
      !UNSELECTIVE_CLAIMS.includes(claim) && patterns.every((pattern) => /[^*]/.test(pattern));
    return conditions.some(isSelective)
      ? undefined
      : 'this rule would admit every token of the issuer; give it a condition under claims, such as one on sub';
  }
  const namesOwner = ([claim, patterns]: ClaimCondition): boolean =>
    Object.hasOwn(ownerClaims, claim) && patterns.every((pattern) => ownerClaims[claim]?.test(pattern));
  if (conditions.some(namesOwner)) return undefined;
  const choices = Object.keys(ownerClaims).join(', ');
  return `anyone can get a token from ${issuer}, so this rule would admit strangers; name your account, with no * in it, in one of the claims ${choices}`;
}
