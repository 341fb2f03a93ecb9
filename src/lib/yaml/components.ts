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

/*
 * Reads tagged mappings such as `!disk-storage {path: /cas}`. Each one configures a component: a storage, a scheduler,
 * a service and so on. One component refers to another by nesting it, or by a YAML alias.
 */

/**
 * The values of a tagged mapping, with its tag. Every alias of the mapping yields the same object, so callers can tell
 * a shared component by its identity.
 */
export interface ComponentConfig<Kind extends string = string> {
  /** The tag's name, without the `!`. */
  readonly tag: string;
  /** This is never set. It lets the type checker tell a reference to a storage from one to, say, a scheduler. */
  readonly kind?: Kind;
}

/** One tag's keys, and its description in docs/config-reference.md, which is generated from the schema. */
export interface TagSchema<T> {
  readonly doc: string;
  readonly body: MappingType<T>;
}

export type TagSchemas = Readonly<Record<string, TagSchema<unknown>>>;

/** The union of the configs that a group of tags produces, discriminated by `tag`. */
export type TaggedConfig<Group extends TagSchemas> = {
  [Name in keyof Group]: Group[Name] extends TagSchema<infer T> ? T & { readonly tag: Name } : never;
}[keyof Group];

export function defineTag<F extends SchemaFields>(doc: string, shape: MappingShape<F>): TagSchema<FieldValues<F>> {
  return { doc, body: mappingType(shape) };
}

/** All the tags that one file format knows. */
export interface TagCatalog {
  /** Every tag, by its name without the `!`. */
  readonly tags: TagSchemas;
  /**
   * For each kind of component, such as `storage`, the tags that are allowed where that kind is expected. A kind that
   * is not listed here allows every tag.
   */
  readonly kinds: Readonly<Record<string, readonly string[]>>;
  /** Tags for features that Kiln does not have. Each reason completes the sentence "Kiln ...". */
  readonly unsupported: Readonly<Record<string, string>>;
}

const MAX_DEPTH = 64;

/**
 * Reads the tagged mappings of one file, each only once however many aliases it has. Create the reader before reading
 * a schema that uses `componentType`, which finds it by the file's `YamlSource`.
 */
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

  /** The schema type of a reference to a component of one kind. A mapping with no tag is read as `defaultTag`. */
  static type<Kind extends string>(kind: Kind, defaultTag?: string): SchemaType<ComponentConfig<Kind>> {
    return {
      name: `${/^[aeiou]/.test(kind) ? 'an' : 'a'} ${kind}`,
      read: (node, source) =>
        ComponentReader.#bySource.get(source)?.readComponent(node, kind, defaultTag) as
          | ComponentConfig<Kind>
          | undefined,
    };
  }

  /** Every component that has been read, with its node in the file. */
  get components(): Map<ComponentConfig, Node> {
    return new Map([...this.#results].map(([node, { component }]) => [component, node]));
  }

  /** Returns undefined if the component has an error, or is not of this kind. */
  readComponent(nodeOrAlias: Node, kind: string, defaultTag?: string): ComponentConfig | undefined {
    const source = this.#source;
    const { tags, kinds, unsupported } = this.#catalog;
    const node = source.resolve(nodeOrAlias);
    if (!node) return undefined;
    const allowed = kinds[kind] ?? Object.keys(tags);
    const name = node.tag?.slice(1) ?? (isMap(node) ? defaultTag : undefined);
    const example = `!${allowed[0]}`;
    if (name === undefined) {
      const message = `expected a tag such as ${example}, or an alias of one, not ${describeNode(node)}`;
      // `report` records the error and returns undefined.
      return source.report(nodeOrAlias, message);
    }
    if (Object.hasOwn(unsupported, name)) {
      return source.report(node, `!${name} is not supported: Kiln ${unsupported[name]}`);
    }
    const tagSchema = Object.hasOwn(tags, name) ? tags[name] : undefined;
    if (!tagSchema) {
      const knownTags = Object.keys(tags).map((known) => `!${known}`);
      return source.report(node, `unknown tag !${name}; ${suggestName(`!${name}`, knownTags)}`);
    }
    if (!allowed.includes(name)) {
      const message = `a !${name} cannot be used as the ${kind} here; expected a tag such as ${example}`;
      return source.report(nodeOrAlias, message);
    }
    if (this.#inProgress.has(node)) {
      return source.report(nodeOrAlias, 'this alias is circular: it refers to a component that contains it');
    }
    if (this.#inProgress.size > MAX_DEPTH) {
      throw new YamlTooComplexError(`its components are nested more than ${MAX_DEPTH} deep`);
    }

    if (!this.#results.has(node)) {
      const errorsBefore = source.errorCount;
      this.#inProgress.add(node);
      const values = tagSchema.body.read(node, source) as object | undefined;
      this.#inProgress.delete(node);
      this.#results.set(node, { component: { ...values, tag: name }, isValid: source.errorCount === errorsBefore });
    }
    const { component, isValid } = this.#results.get(node) ?? {};
    // A component's errors are reported only once. `countError` adds a silent error at each use, so that the components
    // that refer to this one are invalid too, and returns undefined.
    return isValid ? component : source.countError();
  }
}

export const componentType = ComponentReader.type;

/** Returns every component that can be reached from `root`, which may be a component, an array or a plain object. */
export function collectComponents(root: unknown, found = new Set<ComponentConfig>()): Set<ComponentConfig> {
  if (typeof root !== 'object' || root === null || found.has(root as ComponentConfig)) return found;
  if ('tag' in root) found.add(root as ComponentConfig);
  for (const value of Object.values(root)) collectComponents(value, found);
  return found;
}
