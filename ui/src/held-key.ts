/*
 * While the server can store no session, as on a full disk, this tab sends the user's key with each request instead. The
 * key is only in this variable, so there is no cookie that a sign-out could fail to end.
 */

export interface HeldKey {
  readonly key: string;
  /** Why the server stored no session. */
  readonly problem: string;
}

let held: HeldKey | undefined;

export function getHeldKey(): HeldKey | undefined {
  return held;
}

export function setHeldKey(key: HeldKey | undefined): void {
  held = key;
}
