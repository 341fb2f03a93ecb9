import type { ReactNode } from 'react';

/** Sets the command-line flags, and Kiln's commands for runners, in a sentence as code. */
export function WithFlags({ text }: { text: string }): ReactNode {
  const pieces = text.split(/(kiln runner|kiln worker undrain NAME|--limit [\w=-]+|--[\w=-]+)/);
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
