export function isBuildId(text: string): boolean {
  return /^\P{Cc}{1,128}$/u.test(text);
}

/** People paste a build's link as readily as its id. */
export function extractBuildId(idOrUrl: string): string {
  return /^https?:.*\/invocation\/([^/?#]+)/.exec(idOrUrl)?.[1] ?? idOrUrl;
}
