/**
 * A build id is any 1 to 128 characters other than control characters. Clients choose it, and it need not be a UUID.
 */
export function isBuildId(text: string): boolean {
  return /^\P{Cc}{1,128}$/u.test(text);
}

/** Returns the id in a link to a build's page, or the text itself if it is not such a link. Users paste either. */
export function extractBuildId(idOrUrl: string): string {
  return /^https?:.*\/invocation\/([^/?#]+)/.exec(idOrUrl)?.[1] ?? idOrUrl;
}
