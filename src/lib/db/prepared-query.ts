import type { Compilable, CompiledQuery } from 'kysely';
import type { Transaction } from './database.ts';

/** Stands for a parameter while a query is being built. */
class Placeholder {
  readonly name: string;

  constructor(name: string) {
    this.name = name;
  }
}

export type PreparedQuery<Tables, Params, Row> = (tx: Transaction<Tables>, params: Params) => Promise<Row[]>;

/**
 * Returns a function that runs a query, which is built only once for each kind of database and set of parameter names.
 * Kysely takes longer to build a small query than SQLite takes to run it, so the queries that every job makes use this.
 *
 * `build` is given placeholders instead of the parameters' values. It may pass them to Kysely, but not inspect them.
 */
export function prepareQuery<Tables, Params extends object, Row>(
  build: (tx: Transaction<Tables>, params: Params) => Compilable<Row>,
): PreparedQuery<Tables, Params, Row> {
  const variants = new Map<string, CompiledQuery>();
  return (tx, params) => {
    const names = Object.keys(params);
    const key = `${tx.kind} ${names}`;
    let compiled = variants.get(key);
    if (!compiled) {
      compiled = build(tx, Object.fromEntries(names.map((name) => [name, new Placeholder(name)])) as Params).compile();
      variants.set(key, compiled);
    }
    const values = compiled.parameters.map((value) =>
      value instanceof Placeholder ? params[value.name as keyof Params] : value,
    );
    return tx.execute(compiled.sql, values) as Promise<Row[]>;
  };
}
