import type { ListType, MappingShape, MappingType, SchemaFields } from '../../lib/yaml/collections.ts';
import type { TagSchema, TagSchemas } from '../../lib/yaml/components.ts';
import { toKebabCase } from '../../lib/yaml/kebab-case.ts';
import type { SchemaType } from '../../lib/yaml/scalars.ts';
import { CONFIG_FILE_SCHEMA } from './schema/file.ts';
import { CONFIG_TAGS, TAG_GROUPS } from './schema/tags.ts';

/** Renders docs/config-reference.md from the schema that checks configs, so that the two cannot disagree. */
export function renderConfigReference(): string {
  const unsupportedRows = Object.entries(CONFIG_TAGS.unsupported).map(
    ([name, reason]) => `| \`!${name}\` | Kiln ${reason}. |`,
  );
  const blocks = [
    '# Config reference',
    '`npm run docs` generates this page from the schema in `src/app/config/schema`. [Configuration](configuration.md) explains the format. Required keys are in bold. "Kiln only" marks what BuildGrid does not have.',
    '## Top-level keys',
    ...renderShape(CONFIG_FILE_SCHEMA.shape),
    ...Object.entries(TAG_GROUPS).flatMap(([heading, tags]) => [`## ${heading}`, ...renderTagGroup(tags)]),
    '## Unsupported tags',
    ['| Tag | Reason |', '|---|---|', ...unsupportedRows].join('\n'),
  ];
  return `${blocks.join('\n\n')}\n`;
}

/** Renders a section for each tag. Tags that are aliases of each other share one section. */
function renderTagGroup(tags: TagSchemas): string[] {
  const findNames = (tag: TagSchema<unknown>): string[] => Object.keys(tags).filter((name) => tags[name] === tag);
  return [...new Set(Object.values(tags))].flatMap((tag) => [
    `### ${formatCodeList(findNames(tag).map((name) => `!${name}`))}`,
    tag.doc,
    ...renderShape(tag.body.shape),
  ]);
}

function renderShape({ fields, ignored = {}, unsupported = {} }: MappingShape<SchemaFields>): string[] {
  const rows = renderFieldRows(fields, '');
  const renderKeyList = (label: string, keys: object): string[] =>
    Object.keys(keys).length > 0 ? [`${label}: ${formatCodeList(Object.keys(keys))}.`] : [];
  return [
    ...(rows.length > 0 ? [['| Key | Value | Default | Meaning |', '|---|---|---|---|', ...rows].join('\n')] : []),
    ...renderKeyList('Accepted, but ignored', ignored),
    ...renderKeyList('Not supported, and accepted only when turned off', unsupported),
  ];
}

/** Renders a row for each field, followed by rows for its nested keys, such as `cleanup[].index`. */
function renderFieldRows(fields: SchemaFields, prefix: string): string[] {
  return Object.entries(fields).flatMap(([key, { type, doc, required, fallback }]) => {
    const name = prefix + toKebabCase(key);
    const label = required ? `**\`${name}\`**` : `\`${name}\``;
    const row = `| ${label} | ${type.name} | ${fallback?.text ?? ''} | ${doc} |`;
    // Only a list type has an `item`, and only a mapping type has a `shape`.
    const { item } = type as Partial<ListType<unknown>>;
    const { shape } = (item ?? type) as SchemaType<unknown> & Partial<MappingType<unknown>>;
    return [row, ...(shape ? renderFieldRows(shape.fields, `${name}${item ? '[]' : ''}.`) : [])];
  });
}

function formatCodeList(names: readonly string[]): string {
  return names.map((name) => `\`${name}\``).join(', ');
}
