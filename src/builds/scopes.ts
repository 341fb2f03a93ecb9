import { type RawBuilder, sql } from 'kysely';
import type { Migration } from '../lib/db/migrations.ts';
import type { Scope } from '../protocol/scope.ts';

/*
 * A build has the cache scope of the credential that began it. What a scoped build reports is shown on its own pages,
 * but is evidence only for other builds of the same scope. An unscoped build's reports are evidence for all.
 */

/** The value of a `cache_scope` column. A build with no scope has null, or nothing if its row was never stored. */
export type StoredScope = Scope | null | undefined;

/** Whether the builds of the scope `reader` may rely on what a build of the scope `source` reported. */
export function isTrustedBy(reader: StoredScope, source: StoredScope): boolean {
  return !source || source === reader;
}

/** The same as `isTrustedBy`, as a condition on the column `cache_scope`. */
export function whereTrustedBy(reader: StoredScope): RawBuilder<boolean> {
  return reader ? sql`(cache_scope is null or cache_scope = ${reader})` : sql`cache_scope is null`;
}

export const addCacheScopeColumns: Migration = async (query, { text }) => {
  await query.schema.alterTable('kiln_builds').addColumn('cache_scope', text).execute();
  await query.schema.alterTable('kiln_build_actions').addColumn('cache_scope', text).execute();
};
