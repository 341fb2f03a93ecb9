import { Fragment, type ReactNode } from 'react';
import { pluralize } from '../format.ts';
import { mapPair, type Sides } from './sides.ts';
import { nameCharacter } from './text-encoding.ts';
import { diffSegments, type Segment, shortenChanged } from './word-diff.ts';

/** Matches the characters that have no glyph, or the same one as a space. `split` keeps them, as they are captured. */
const INVISIBLE = /([^\P{Z} ]|[\p{C}\p{Default_Ignorable_Code_Point}])/u;
/** These characters are named only where they are part of a change. */
const LAYOUT_CHARACTERS = '\t\r\n';

interface SideBySideProps {
  texts: Sides<string>;
  /** In a file's diff, the numbers of the two lines. Each text then ends with its newline, if it has one. */
  lines?: Sides<number>;
}

/** Shows two texts side by side, marking the words that differ and naming the characters that cannot be seen. */
export function SideBySide({ texts, lines }: SideBySideProps): ReactNode {
  const [before, after] = lines ? mapPair(texts, (text) => text?.replace(/\n$/, '')) : texts;
  const isPaired = before !== undefined && after !== undefined;
  const segments = isPaired
    ? diffSegments([before, after])
    : mapPair([before, after], (text) => shortenChanged(text ?? '').map(unmarkUnlessBlank));
  const isContext = texts[0] === texts[1];
  const differsInNewline = lines && isPaired && texts[0]?.endsWith('\n') !== texts[1]?.endsWith('\n');
  // An accented letter looks the same whether it is one code point or two.
  const looksEqual = isPaired && !isContext && before.normalize('NFKC') === after.normalize('NFKC');

  const renderSide = (side: 0 | 1, change: 'removed' | 'added'): ReactNode => {
    const text = texts[side];
    if (text === undefined) return <div className="absent" />;
    return (
      <div className={isContext ? '' : change}>
        {lines && <span className="muted number">{lines[side]}</span>}
        <span>
          {[...segments[side].entries()].map(([index, segment]) => (
            <Fragment key={index}>{renderSegment(segment, looksEqual)}</Fragment>
          ))}
          {text === '' && <span className="escape">empty</span>}
          {differsInNewline && !text.endsWith('\n') && <mark className="escape">No newline at end of file</mark>}
        </span>
      </div>
    );
  };
  return (
    <div className="sides mono">
      {renderSide(0, 'removed')}
      {renderSide(1, 'added')}
    </div>
  );
}

/** Text that only one side has needs no mark, unless there would be nothing to see. */
function unmarkUnlessBlank(segment: Segment): Segment {
  return segment.kind === 'changed' && segment.text.trim() !== '' ? { ...segment, kind: 'same' } : segment;
}

function renderSegment({ kind, text }: Segment, namesAllButAscii: boolean): ReactNode {
  if (kind === 'omitted') return <span className="muted escape">… {pluralize(text.length, 'character')} …</span>;
  if (kind === 'same') return nameInvisible(text, INVISIBLE, LAYOUT_CHARACTERS);
  // Spaces are drawn as dots if nothing else changed.
  const dotted = text.trim() === '' ? text.replaceAll(' ', '·') : text;
  return <mark>{nameInvisible(dotted, namesAllButAscii ? /([^ -~·])/u : INVISIBLE, '')}</mark>;
}

function nameInvisible(text: string, pattern: RegExp, except: string): ReactNode {
  // The odd parts are the matches.
  return [...text.split(pattern).entries()].map(([index, part]) =>
    index % 2 === 0 || except.includes(part) ? (
      part
    ) : (
      <span key={index} className="escape">
        {nameCharacter(part)}
      </span>
    ),
  );
}
