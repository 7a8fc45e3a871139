let lastSecond = Number.NaN;
let lastText = '';

export function httpDate(timeMs: number): string {
  const second = Math.floor(timeMs / 1000);
  if (second !== lastSecond) {
    lastSecond = second;
    lastText = new Date(second * 1000).toUTCString();
  }
  return lastText;
}

/** NaN unless the text is in one of HTTP's three date forms; `Date.parse` alone would take "0" for the year 2000. */
export function parseHttpDate(text: string | undefined): number {
  if (text === undefined || !/^[A-Za-z]{3,9},? .* \d\d:\d\d:\d\d (?:GMT|\d{4})$/.test(text)) return Number.NaN;
  return Date.parse(text.endsWith('GMT') ? text : `${text} GMT`);
}
