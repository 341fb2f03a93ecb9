import { type Expression, type SqlBool, sql } from 'kysely';

/** Returns the condition that `text` contains `wanted`, ignoring the case of ASCII letters. */
export function containsText(text: Expression<unknown>, wanted: string): Expression<SqlBool> {
  const pattern = `%${wanted.replace(/[%_!]/g, '!$&')}%`;
  return sql<SqlBool>`lower(${text}) like lower(${pattern}) escape '!'`;
}
