import { Component, type ReactNode } from 'react';

const ROWS = 'main :is(tbody > tr, .item, .purges > li)';

type RowPositions = [row: Element, top: number][];

interface SteadyRowsProps {
  /** The rows are kept in place whenever this value changes. */
  data: unknown;
  children: ReactNode;
}

/**
 * Scrolls the page so that the rows in view stay where they are when rows are added or removed above them. A list whose
 * start is in view is left alone, so that new rows can be seen to arrive. Safari has no scroll anchoring of its own, and
 * only a class component can measure the page just before React changes it.
 */
export class SteadyRows extends Component<SteadyRowsProps> {
  override getSnapshotBeforeUpdate({ data }: SteadyRowsProps): RowPositions {
    if (data === this.props.data || scrollY === 0) return [];
    const positions: RowPositions = [];
    for (const row of document.querySelectorAll(ROWS)) {
      const { top, bottom } = row.getBoundingClientRect();
      if (top > innerHeight) break;
      if (bottom > 0) positions.push([row, top]);
    }
    return positions;
  }

  override componentDidUpdate(_props: SteadyRowsProps, _state: unknown, positions: RowPositions): void {
    const [firstRow, firstTop = 0] = positions[0] ?? [];
    if (!firstRow || firstTop > 0) return;
    // The median ignores a row that has moved elsewhere in the list, such as a target that has just failed.
    const shifts = positions.flatMap(([row, top]) => (row.isConnected ? row.getBoundingClientRect().top - top : []));
    const shift = shifts.sort((a, b) => a - b)[shifts.length >> 1] ?? 0;
    if (Math.abs(shift) >= 1) scrollBy(0, shift);
  }

  override render(): ReactNode {
    return this.props.children;
  }
}
