export function isBuildId(text: string): boolean {
  return /^\P{Cc}{1,128}$/u.test(text);
}

/** People paste a build's link as readily as its id. */
export function buildIdIn(given: string): string {
  return /^https?:.*\/invocation\/([^/?#]+)/.exec(given)?.[1] ?? given;
}
