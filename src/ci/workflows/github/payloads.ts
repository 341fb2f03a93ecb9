import { z } from 'zod';
import { invalidArgument } from '../../../lib/errors.ts';
import { PULL_REQUEST_TYPES, type PullRequestType, USUAL_TYPES } from '../file/actions.ts';
import { pushTrigger, type Trigger } from '../triggers.ts';

/* The few fields that Kiln reads of what GitHub sends. */

const name = z.string().regex(/^\P{Cc}{1,1024}$/u, 'expected one line of text');
const commit = z.string().regex(/^[0-9a-f]{40}$/, 'expected 40 hexadecimal digits');
const user = z.object({ login: name }).nullish();
/** A fork that has been deleted is null. */
const side = z.object({ ref: name, sha: commit, repo: z.object({ id: z.number() }).nullable() });

const pull = z.object({
  number: z.int().positive(),
  state: z.string(),
  draft: z.boolean().optional(),
  auto_merge: z.unknown().optional(),
  updated_at: z.string(),
  user,
  head: side,
  base: side,
});
const review = z.object({ id: z.number(), state: z.string(), commit_id: z.string().nullable(), user });
const delivery = z.object({ repository: z.object({ default_branch: name }), sender: user });

const EVENTS = {
  push: delivery.extend({ ref: name, after: commit, deleted: z.boolean() }),
  pull_request: delivery.extend({
    action: z.string(),
    pull_request: pull,
    changes: z.object({ base: z.unknown().optional() }).optional(),
  }),
  pull_request_review: delivery.extend({ action: z.string(), pull_request: pull, review }),
};

export type PullPayload = z.infer<typeof pull>;
export type ReviewPayload = z.infer<typeof review>;

/** There is no trigger in an event that calls for no run. */
export function readDelivery(
  event: string,
  payload: unknown,
): { trigger?: Trigger; defaultBranch: string } | undefined {
  if (event === 'push') {
    const { ref, after, deleted, sender, repository } = parse(EVENTS.push, payload);
    return {
      trigger: deleted ? undefined : pushTrigger(ref, after, sender?.login),
      defaultBranch: repository.default_branch,
    };
  }
  if (event === 'pull_request') {
    const { action, pull_request, changes, sender, repository } = parse(EVENTS.pull_request, payload);
    const type = PULL_REQUEST_TYPES.find((type) => type === action && type !== 'approved');
    const counts = type && pull_request.state === 'open' && (type !== 'edited' || changes?.base);
    return {
      trigger: counts ? pullTrigger(pull_request, [type], sender?.login) : undefined,
      defaultBranch: repository.default_branch,
    };
  }
  if (event !== 'pull_request_review') return undefined;
  const { action, pull_request, review, repository } = parse(EVENTS.pull_request_review, payload);
  return {
    trigger: action === 'submitted' ? reviewTrigger(pull_request, review) : undefined,
    defaultBranch: repository.default_branch,
  };
}

export const readPulls = (payload: unknown): PullPayload[] => parse(z.array(pull), payload);
export const readReviews = (payload: unknown): ReviewPayload[] => parse(z.array(review), payload);

export function pullTrigger(
  { number, head, base, ...rest }: PullPayload,
  types: readonly PullRequestType[],
  actor?: string,
): Trigger {
  const isFork = !head.repo || head.repo.id !== base.repo?.id;
  const pull = { number, base: base.ref, isFork, types, typesSoFar: typesSoFar(rest) };
  return { kind: 'pull-request', commit: head.sha, branch: head.ref, actor, pull };
}

/** An approval is of the commit that the reviewer saw, and counts only while that is the pull request's latest. */
export function reviewTrigger(pull: PullPayload, { state, commit_id, user }: ReviewPayload): Trigger | undefined {
  const counts = state.toLowerCase() === 'approved' && commit_id === pull.head.sha && pull.state === 'open';
  return counts && user ? pullTrigger(pull, ['approved'], user.login) : undefined;
}

export function typesSoFar({ draft, auto_merge }: Pick<PullPayload, 'draft' | 'auto_merge'>): PullRequestType[] {
  return [
    ...USUAL_TYPES,
    ...(draft ? [] : ['ready_for_review' as const]),
    ...(auto_merge ? ['auto_merge_enabled' as const] : []),
  ];
}

function parse<T>(shape: z.ZodType<T>, payload: unknown): T {
  const { data, error } = shape.safeParse(payload);
  if (!error) return data;
  throw invalidArgument(
    error.issues[0]?.path.join('.') || 'the payload',
    error.issues[0]?.message ?? 'it is not as GitHub sends it',
  );
}
