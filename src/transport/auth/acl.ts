import { LRUCache } from 'lru-cache';
import type { AclClaims } from './identity.ts';

export type ClaimMatcher = (text: string) => boolean;

/** All that it has must match. */
export interface AclRule extends Partial<Readonly<Record<keyof AclClaims, ClaimMatcher>>> {
  /** Bare names of methods, such as `Execute`. */
  readonly requests?: readonly string[];
}

/** By instance. `*` stands for any that is not listed. */
export type AclRules = ReadonlyMap<string, readonly AclRule[]>;

const CLAIMS = ['actor', 'subject', 'workflow'] as const;

/** BuildGrid's access control list: any one rule of the instance grants a request. */
export class Acl {
  readonly #rules: AclRules;
  /** A linear-time regular expression is slow, and the same few callers come again and again. */
  readonly #decisions = new LRUCache<string, boolean>({
    maxSize: 2 ** 22,
    sizeCalculation: (_, key) => key.length + 64,
  });

  constructor(rules: AclRules) {
    this.#rules = rules;
  }

  /** The instance `*` stands for all of them. */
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
