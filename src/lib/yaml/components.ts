import { isMap, type Node } from 'yaml';
import {
  type FieldValues,
  type MappingShape,
  type MappingType,
  mappingType,
  type SchemaFields,
} from './collections.ts';
import { YamlTooComplexError } from './document.ts';
import { suggestName } from './problems.ts';
import { describeNode, type SchemaType } from './scalars.ts';
import type { YamlSource } from './source.ts';

/** What a tagged node becomes. An alias of the node is the same object, which is how parts are shared. */
export interface ComponentConfig<Kind extends string = string> {
  readonly tag: string;
  /** Only for the type checker. */
  readonly kind?: Kind;
}

export interface TagSchema<T> {
  readonly doc: string;
  readonly body: MappingType<T>;
}

export type TagSchemas = Readonly<Record<string, TagSchema<unknown>>>;

/** The parts that these tags give, told apart by `tag`. */
export type TaggedConfig<Group extends TagSchemas> = {
  [Name in keyof Group]: Group[Name] extends TagSchema<infer T> ? T & { readonly tag: Name } : never;
}[keyof Group];

export function defineTag<F extends SchemaFields>(doc: string, shape: MappingShape<F>): TagSchema<FieldValues<F>> {
  return { doc, body: mappingType(shape) };
}

export interface TagCatalog {
  /** Every tag, by its name without the `!`. */
  readonly tags: TagSchemas;
  /** The tags that may stand where a kind of part is wanted. */
  readonly kinds: Readonly<Record<string, readonly string[]>>;
  /** Tags for what Kiln cannot do. */
  readonly lacking: Readonly<Record<string, string>>;
}

const MAX_DEPTH = 64;

/** Reads each tagged node of one file once. */
export class ComponentReader {
  static readonly #bySource = new WeakMap<YamlSource, ComponentReader>();
  readonly #source: YamlSource;
  readonly #catalog: TagCatalog;
  readonly #results = new Map<Node, { component: ComponentConfig; isValid: boolean }>();
  readonly #inProgress = new Set<Node>();

  constructor(source: YamlSource, catalog: TagCatalog) {
    this.#source = source;
    this.#catalog = catalog;
    ComponentReader.#bySource.set(source, this);
  }

  /** A reference to a part of some kind. `untagged` is the tag that a plain mapping is taken for. */
  static type<Kind extends string>(kind: Kind, defaultTag?: string): SchemaType<ComponentConfig<Kind>> {
    return {
      name: `${/^[aeiou]/.test(kind) ? 'an' : 'a'} ${kind}`,
      read: (node, source) =>
        ComponentReader.#bySource.get(source)?.readComponent(node, kind, defaultTag) as
          | ComponentConfig<Kind>
          | undefined,
    };
  }

  /** Each part that was read, with its node. */
  get components(): Map<ComponentConfig, Node> {
    return new Map([...this.#results].map(([node, { component }]) => [component, node]));
  }

  readComponent(nodeOrAlias: Node, kind: string, defaultTag?: string): ComponentConfig | undefined {
    const source = this.#source;
    const { tags, kinds, lacking } = this.#catalog;
    const node = source.resolve(nodeOrAlias);
    if (!node) return undefined;
    const allowed = kinds[kind] ?? Object.keys(tags);
    const name = node.tag?.slice(1) ?? (isMap(node) ? defaultTag : undefined);
    const choices = allowed.map((name) => `!${name}`);
    if (name === undefined)
      return source.report(
        nodeOrAlias,
        `expected a tag such as ${choices[0]}, or an alias of one, not ${describeNode(node)}`,
      );
    if (Object.hasOwn(lacking, name)) return source.report(node, `!${name} is not supported: Kiln ${lacking[name]}`);
    const tagSchema = Object.hasOwn(tags, name) ? tags[name] : undefined;
    if (!tagSchema)
      return source.report(
        node,
        `unknown tag !${name}; ${suggestName(
          `!${name}`,
          Object.keys(tags).map((name) => `!${name}`),
        )}`,
      );
    if (!allowed.includes(name))
      return source.report(
        nodeOrAlias,
        `a !${name} cannot be used as the ${kind} here; expected a tag such as ${choices[0]}`,
      );
    if (this.#inProgress.has(node))
      return source.report(nodeOrAlias, 'this alias refers to a part that it is inside of');
    if (this.#inProgress.size > MAX_DEPTH)
      throw new YamlTooComplexError(`its parts are nested more than ${MAX_DEPTH} deep`);

    if (!this.#results.has(node)) {
      const errorsBefore = source.errorCount;
      this.#inProgress.add(node);
      const values = tagSchema.body.read(node, source) as object | undefined;
      this.#inProgress.delete(node);
      this.#results.set(node, { component: { ...values, tag: name }, isValid: source.errorCount === errorsBefore });
    }
    const { component, isValid } = this.#results.get(node) ?? {};
    return isValid ? component : source.countError();
  }
}

export const componentType = ComponentReader.type;

/** A part and all that it refers to, each once. */
export function collectComponents(root: unknown, found = new Set<ComponentConfig>()): Set<ComponentConfig> {
  if (typeof root !== 'object' || root === null || found.has(root as ComponentConfig)) return found;
  if ('tag' in root) found.add(root as ComponentConfig);
  for (const value of Object.values(root)) collectComponents(value, found);
  return found;
}
