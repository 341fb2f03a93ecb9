import type { Fields, ListType, MappingType, Shape } from '../../lib/yaml/collections.ts';
import { keyName } from '../../lib/yaml/key-name.ts';
import type { Tag, Tags } from '../../lib/yaml/parts.ts';
import type { Type } from '../../lib/yaml/scalars.ts';
import { FILE } from './schema/file.ts';
import { TAG_GROUPS, VOCABULARY } from './schema/vocabulary.ts';

/** docs/config-reference.md, from the schema that checks configs. */
export function referencePage(): string {
  const lacking = Object.entries(VOCABULARY.lacking).map(([name, why]) => `| \`!${name}\` | Kiln ${why}. |`);
  const blocks = [
    '# Config reference',
    '`npm run docs` writes this page from the schema in `src/app/config/schema`. [Configuration](configuration.md) explains the format. A required key is in bold.',
    '## The file',
    ...shapeBlocks(FILE.shape),
    ...Object.entries(TAG_GROUPS).flatMap(([heading, tags]) => [`## ${heading}`, ...groupBlocks(tags)]),
    '## Tags that are refused',
    ['| Tag | Why |', '|---|---|', ...lacking].join('\n'),
  ];
  return `${blocks.join('\n\n')}\n`;
}

function groupBlocks(tags: Tags): string[] {
  const namesOf = (tag: Tag<unknown>): string[] => Object.keys(tags).filter((name) => tags[name] === tag);
  return [...new Set(Object.values(tags))].flatMap((tag) => [
    `### ${codes(namesOf(tag).map((name) => `!${name}`))}`,
    tag.doc,
    ...shapeBlocks(tag.body.shape),
  ]);
}

function shapeBlocks({ fields, inert = {}, lacking = {} }: Shape<Fields>): string[] {
  const rows = fieldRows(fields, '');
  const listed = (label: string, keys: object): string[] =>
    Object.keys(keys).length > 0 ? [`${label}: ${codes(Object.keys(keys))}.`] : [];
  return [
    ...(rows.length > 0 ? [['| Key | Value | Default | Meaning |', '|---|---|---|---|', ...rows].join('\n')] : []),
    ...listed('Accepted with no effect', inert),
    ...listed('Refused unless off', lacking),
  ];
}

function fieldRows(fields: Fields, prefix: string): string[] {
  return Object.entries(fields).flatMap(([key, { type, doc, required, initial }]) => {
    const name = prefix + keyName(key);
    const row = `| ${required ? `**\`${name}\`**` : `\`${name}\``} | ${type.name} | ${initial?.shown ?? ''} | ${doc} |`;
    const { item } = type as Partial<ListType<unknown>>;
    const { shape } = (item ?? type) as Type<unknown> & Partial<MappingType<unknown>>;
    return [row, ...(shape ? fieldRows(shape.fields, `${name}${item ? '[]' : ''}.`) : [])];
  });
}

function codes(names: readonly string[]): string {
  return names.map((name) => `\`${name}\``).join(', ');
}
