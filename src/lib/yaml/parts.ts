import { isMap, type Node } from 'yaml';
import { type Fields, type MappingType, mapping, type Shape, type Values } from './collections.ts';
import { TooComplexError } from './document.ts';
import { suggest } from './problems.ts';
import { describe, type Type } from './scalars.ts';
import type { Source } from './source.ts';

/** What a tagged node becomes. An alias of the node is the same object, which is how parts are shared. */
export interface Part<Kind extends string = string> {
  readonly tag: string;
  /** Only for the type checker. */
  readonly kind?: Kind;
}

export interface Tag<T> {
  readonly doc: string;
  readonly body: MappingType<T>;
}

export type Tags = Readonly<Record<string, Tag<unknown>>>;

/** The parts that these tags give, told apart by `tag`. */
export type PartOf<Group extends Tags> = {
  [Name in keyof Group]: Group[Name] extends Tag<infer T> ? T & { readonly tag: Name } : never;
}[keyof Group];

export function tag<F extends Fields>(doc: string, shape: Shape<F>): Tag<Values<F>> {
  return { doc, body: mapping(shape) };
}

export interface Vocabulary {
  /** Every tag, by its name without the `!`. */
  readonly tags: Tags;
  /** The tags that may stand where a kind of part is wanted. */
  readonly kinds: Readonly<Record<string, readonly string[]>>;
  /** Tags for what Kiln cannot do. */
  readonly lacking: Readonly<Record<string, string>>;
}

const MAX_DEPTH = 64;

/** Reads each tagged node of one file once. */
export class PartReader {
  static readonly #bySource = new WeakMap<Source, PartReader>();
  readonly #source: Source;
  readonly #vocabulary: Vocabulary;
  readonly #read = new Map<Node, { part: Part; sound: boolean }>();
  readonly #reading = new Set<Node>();

  constructor(source: Source, vocabulary: Vocabulary) {
    this.#source = source;
    this.#vocabulary = vocabulary;
    PartReader.#bySource.set(source, this);
  }

  /** A reference to a part of some kind. `untagged` is the tag that a plain mapping is taken for. */
  static type<Kind extends string>(kind: Kind, untagged?: string): Type<Part<Kind>> {
    return {
      name: `${/^[aeiou]/.test(kind) ? 'an' : 'a'} ${kind}`,
      read: (node, source) =>
        PartReader.#bySource.get(source)?.readPart(node, kind, untagged) as Part<Kind> | undefined,
    };
  }

  /** Each part that was read, with its node. */
  get parts(): Map<Part, Node> {
    return new Map([...this.#read].map(([node, { part }]) => [part, node]));
  }

  readPart(given: Node, kind: string, untagged?: string): Part | undefined {
    const source = this.#source;
    const { tags, kinds, lacking } = this.#vocabulary;
    const node = source.resolve(given);
    if (!node) return undefined;
    const allowed = kinds[kind] ?? Object.keys(tags);
    const name = node.tag?.slice(1) ?? (isMap(node) ? untagged : undefined);
    const choices = allowed.map((name) => `!${name}`);
    if (name === undefined)
      return source.report(given, `expected a tag such as ${choices[0]}, or an alias of one, not ${describe(node)}`);
    if (Object.hasOwn(lacking, name)) return source.report(node, `!${name} is not supported: Kiln ${lacking[name]}`);
    const known = Object.hasOwn(tags, name) ? tags[name] : undefined;
    if (!known)
      return source.report(
        node,
        `unknown tag !${name}; ${suggest(
          `!${name}`,
          Object.keys(tags).map((name) => `!${name}`),
        )}`,
      );
    if (!allowed.includes(name))
      return source.report(
        given,
        `a !${name} cannot be used as the ${kind} here; expected a tag such as ${choices[0]}`,
      );
    if (this.#reading.has(node)) return source.report(given, 'this alias refers to a part that it is inside of');
    if (this.#reading.size > MAX_DEPTH) throw new TooComplexError(`its parts are nested more than ${MAX_DEPTH} deep`);

    if (!this.#read.has(node)) {
      const errors = source.errors;
      this.#reading.add(node);
      const values = known.body.read(node, source) as object | undefined;
      this.#reading.delete(node);
      this.#read.set(node, { part: { ...values, tag: name }, sound: source.errors === errors });
    }
    const { part, sound } = this.#read.get(node) ?? {};
    return sound ? part : source.fail();
  }
}

export const part = PartReader.type;

/** A part and all that it refers to, each once. */
export function partsWithin(root: unknown, found = new Set<Part>()): Set<Part> {
  if (typeof root !== 'object' || root === null || found.has(root as Part)) return found;
  if ('tag' in root) found.add(root as Part);
  for (const value of Object.values(root)) partsWithin(value, found);
  return found;
}
