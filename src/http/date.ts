import { memoizeNumber } from '../base/memo.ts';

const DAY_SECONDS = 86_400;
const TWO_DIGITS = Array.from({ length: 60 }, (_, number) => `${number}`.padStart(2, '0'));
const formatDay = memoizeNumber(1024, (day) =>
  new Date(day * DAY_SECONDS * 1000).toUTCString().slice(0, -'00:00:00 GMT'.length),
);

/** Every hit needs several of these, and `toUTCString` is slow. */
const formatSecond = memoizeNumber(1024, (second) => {
  const day = Math.floor(second / DAY_SECONDS);
  const time = second - day * DAY_SECONDS;
  const [hours, minutes] = [Math.floor(time / 3600), Math.floor(time / 60) % 60];
  return [formatDay(day), TWO_DIGITS[hours], ':', TWO_DIGITS[minutes], ':', TWO_DIGITS[time % 60], ' GMT'].join('');
});

export function httpDate(timeMs: number): string {
  return formatSecond(secondOf(timeMs));
}

/** NaN unless the text is in one of HTTP's three date forms; `Date.parse` alone would take "0" for the year 2000. */
export function parseHttpDate(text: string | undefined): number {
  if (text === undefined || !/^[A-Za-z]{3,9},? .* \d\d:\d\d:\d\d (?:GMT|\d{4})$/.test(text)) return Number.NaN;
  return Date.parse(text.endsWith('GMT') ? text : `${text} GMT`);
}

export function secondOf(timeMs: number): number {
  return Math.floor(timeMs / 1000);
}
