import type { ReactNode } from 'react';

/** Sets the command-line flags in a sentence as code. */
export function WithFlags({ text }: { text: string }): ReactNode {
  const pieces = text.split(/(--limit [\w=-]+|--[\w=-]+)/);
  return [...pieces.entries()].map(([index, piece]) =>
    index % 2 === 1 ? (
      <code key={index} className="flag">
        {piece}
      </code>
    ) : (
      piece
    ),
  );
}
