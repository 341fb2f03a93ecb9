import { LRUCache } from 'lru-cache';
import type { AclClaims } from './identity.ts';

/** Tests one of a caller's claims: its `actor`, `subject` or `workflow`. */
export type ClaimMatcher = (text: string) => boolean;

/** One rule of an ACL. It matches a request if every condition that it has is met. */
export interface AclRule extends Partial<Readonly<Record<keyof AclClaims, ClaimMatcher>>> {
  /** The allowed methods, without their service names, such as `Execute`. */
  readonly requests?: readonly string[];
}

/** The rules of each instance. The key `*` holds the rules for instances that are not listed. */
export type AclRules = ReadonlyMap<string, readonly AclRule[]>;

const CLAIMS = ['actor', 'subject', 'workflow'] as const;

/** BuildGrid's access control list. A request is allowed if any rule of its instance matches. */
export class Acl {
  readonly #rules: AclRules;
  /** Decisions are cached, because RE2 matching is slow and the same few callers repeat the same requests. */
  readonly #decisions = new LRUCache<string, boolean>({
    // The size is roughly in bytes: the key, plus an allowance for the entry itself.
    maxSize: 2 ** 22,
    sizeCalculation: (_, key) => key.length + 64,
  });

  constructor(rules: AclRules) {
    this.#rules = rules;
  }

  /**
   * Whether the caller may make `request` in `instance`. A caller that names the instance `*` asks about all instances
   * at once, so the rules of every listed instance must allow the request.
   */
  allows(caller: AclClaims, instance: string, request: string): boolean {
    const key = JSON.stringify([instance, request, ...CLAIMS.map((claim) => caller[claim])]);
    const cached = this.#decisions.get(key);
    if (cached !== undefined) return cached;
    const matches = (rule: AclRule): boolean =>
      (rule.requests?.includes(request) ?? true) && CLAIMS.every((claim) => rule[claim]?.(caller[claim]) ?? true);
    const instanceRules = this.#rules.get(instance) ?? this.#rules.get('*') ?? [];
    const lists = instance === '*' && this.#rules.size > 0 ? [...this.#rules.values()] : [instanceRules];
    const isAllowed = lists.every((rules) => rules.some(matches));
    this.#decisions.set(key, isAllowed);
    return isAllowed;
  }
}
