// Redirect sheets, as spreadsheet programs export them.

import { parse } from 'csv-parse/sync';
import { describeError } from '../../base/errors.ts';
import { readTestUrl, type TestCase, TestFileError } from './test-case.ts';

const DELIMITERS = [',', ';', '\t', '|'];
const COLUMNS = {
  url: /^(?:url|(?:redirect )?from|source|(?:old|source|from|original|legacy) (?:url|path))$/,
  status: /^(?:status|code|(?:status|http) (?:code|status))$/,
  location:
    /^(?:location|(?:redirects? )?(?:to|target)|destination|(?:new|target|to|destination|redirect|final) (?:url|path))$/,
  name: /^name$/,
} as const;

const REDIRECT_TYPE = /^(?:redirect(?:ion)?|response) (?:type|code|status)$/;
const URL_START = /^(?:\/|https?:|www\.[^/\s]+\/)/;
/** A column that is only called `Type` may hold notes, so just these words may stand before a status there. */
const TYPE_STATUS =
  /^\W*(?:(?:(?:perm(?:anent)?|temp(?:orar[yi])?|redirect)(?:ly|ion)?|moved|found|gone|http(?:\/[\d.]+)?|r)\W+)*(30[1-8]\b|410(?=\W*(?:gone\W*)?$))/i;
const STATUS = /^[1-5]\d\d(?!\d)/;

interface Row {
  readonly cells: readonly string[];
  readonly line: number;
  readonly hasOpenQuote: boolean;
}

/**
 * A quote that is left open makes one cell of all the rows up to the next quote. A cell that is meant to have several
 * lines is written in the row with quotes around it, and its own quotes doubled.
 */
const swallowsRows = (cell: string, row: string): boolean =>
  cell.includes('\n') && cell.includes('/') && !row.includes(`"${cell.replaceAll('"', '""')}"`);

function rowsOf(lines: readonly string[], delimiter: string): Row[] {
  const rows: Row[] = [];
  parse(lines.join('\n'), {
    delimiter,
    relax_column_count: true,
    relax_quotes: true,
    on_record(written: string[], { lines: line }) {
      const cells = written.map((cell) => cell.replace(/^[\s\u200b]+|[\s\u200b]+$/g, ''));
      const text = lines.slice(rows.at(-1)?.line ?? 0, line).join('\n');
      rows.push({ cells, line, hasOpenQuote: written.some((cell) => swallowsRows(cell, text)) });
      return null;
    },
  });
  return rows;
}

const titleOf = (cell: string): string => cell.toLowerCase().replace(/[\s_-]+/g, ' ');

/** A column with our own title wins over one with another usual title, such as `Source` beside `URL`. */
function columnOf(cells: readonly string[], column: keyof typeof COLUMNS): number {
  const titles = cells.map(titleOf);
  return titles.includes(column) ? titles.indexOf(column) : titles.findIndex((title) => COLUMNS[column].test(title));
}

const isHeader = (cells: readonly string[]): boolean =>
  columnOf(cells, 'url') >= 0 && (columnOf(cells, 'status') >= 0 || columnOf(cells, 'location') >= 0);

/** As in `Permanent (was 302)`. */
const contradicts = (cell: string, status: string): boolean =>
  (/^30[237]/.test(status) ? /^\W*perm/i : /^\W*temp/i).test(cell);

/** Of a cell such as `Moved Permanently (301)` or `[R=301,L]`. If it names several, only one at its start counts. */
function onlyStatusIn(cell: string): string | undefined {
  const numbers = cell.match(/(?<!\d)(?:30[1-8]|410)(?!\d)/g) ?? [];
  const statuses = new Set(numbers.filter((status) => !contradicts(cell, status)));
  return statuses.size === 1 ? [...statuses][0] : TYPE_STATUS.exec(cell)?.[1];
}

/** An export may have words under `Status`, and the number under `Status Code` or `Redirect Type`. */
function statusIn(header: readonly string[], cells: readonly string[]): string | undefined {
  const under = (titles: RegExp): string[] => cells.filter((_, column) => titles.test(titleOf(header[column] ?? '')));
  const own = cells[columnOf(header, 'status')] || undefined;
  const number = [own, ...under(COLUMNS.status)].find((cell) => STATUS.test(cell ?? ''));
  const types = [
    ...under(REDIRECT_TYPE).map(onlyStatusIn),
    ...under(/^type$/).map((cell) => TYPE_STATUS.exec(cell)?.[1]),
  ];
  return number ?? types.find(Boolean) ?? own;
}

function refuseSwallowedRows(file: string, { cells, line, hasOpenQuote }: Row): void {
  if (!hasOpenQuote) return;
  const firstLine = line - (cells.join().split('\n').length - 1);
  throw new TestFileError({ file, line: firstLine }, 'a double quote in this row is not closed');
}

function caseOf(file: string, header: readonly string[], { cells, line }: Row): TestCase[] {
  const at = { file, line };
  const status = statusIn(header, cells);
  const [written, location, name] = (['url', 'location', 'name'] as const).map(
    (column) => cells[columnOf(header, column)] || undefined,
  );
  if (written === undefined && status === undefined && location === undefined) return [];
  if (written === undefined) throw new TestFileError(at, 'this row has no URL');
  const url = readTestUrl(written, at);
  if (status === undefined && location === undefined)
    throw new TestFileError(at, 'this row has neither a status nor a location');
  if (status !== undefined && !STATUS.test(status))
    throw new TestFileError(at, `a status is a number such as 301, not "${status}"`);
  // Without this check, a sheet whose target column has another title would pass on its statuses alone.
  const unread =
    columnOf(header, 'location') < 0 && status?.startsWith('3')
      ? header.find((_, column) => column !== columnOf(header, 'url') && URL_START.test(cells[column] ?? ''))
      : undefined;
  if (unread !== undefined)
    throw new TestFileError(
      at,
      `the column "${unread}" holds a URL and is not read; if it is the redirect's target, name it location`,
    );
  if (cells.slice(header.length).some(Boolean))
    throw new TestFileError(
      at,
      'this row has more cells than the header; put a URL that holds the separator in double quotes',
    );
  return [
    {
      ...at,
      name: name ?? url,
      request: { url },
      expect: { status: status === undefined ? undefined : Number.parseInt(status, 10), location },
    },
  ];
}

/** The header row tells which separator the sheet has. Whatever stands above it is a title. */
export function parseSheetCases(file: string, text: string): TestCase[] {
  const lines = text.split('\n');
  for (const [index, line] of lines.slice(0, 100).entries()) {
    const delimiter = DELIMITERS.find((each) =>
      isHeader(line.split(each).map((cell) => cell.replaceAll('"', '').trim())),
    );
    if (delimiter === undefined) continue;
    try {
      const [header, ...rows] = rowsOf(lines.slice(index), delimiter);
      const titles = header?.cells ?? [];
      return rows.flatMap((each) => {
        const row = { ...each, line: each.line + index };
        refuseSwallowedRows(file, row);
        return caseOf(file, titles, row);
      });
    } catch (error) {
      throw error instanceof TestFileError
        ? error
        : new Error(`${file} is not a valid CSV sheet: ${describeError(error)}`);
    }
  }
  throw new TestFileError(
    { file, line: 1 },
    'this sheet has no header row with the columns url, and status or location',
  );
}
