import { memoizeNumber } from '../base/memo.ts';
import { intern } from '../base/strings.ts';
import { Field } from './field.ts';

const DAY_SECONDS = 86_400;
const TWO_DIGITS = Array.from({ length: 60 }, (_, number) => `${number}`.padStart(2, '0'));
const formatDay = memoizeNumber(1024, (day) =>
  new Date(day * DAY_SECONDS * 1000).toUTCString().slice(0, -'00:00:00 GMT'.length),
);

/** It is several times quicker than `toUTCString`. The result is one flat string, which is quick to copy. */
function formatSecond(second: number, before = '', after = ''): string {
  const day = Math.floor(second / DAY_SECONDS);
  const time = second - day * DAY_SECONDS;
  const [hours, minutes] = [TWO_DIGITS[Math.floor(time / 3600)], TWO_DIGITS[Math.floor(time / 60) % 60]];
  return [before, formatDay(day), hours, ':', minutes, ':', TWO_DIGITS[time % 60], ' GMT', after].join('');
}

export function httpDate(timeMs: number): string {
  return formatSecond(secondOf(timeMs));
}

/** Makes fields of one name whose values are dates. Every hit needs several, so recent ones are used again. */
export function dateFieldMaker(name: string): (timeMs: number) => Field {
  const key = intern(name.toLowerCase());
  const fieldFor = memoizeNumber(1024, (second) => {
    const line = formatSecond(second, `${name}: `, '\r\n');
    return new Field(name, line.slice(name.length + 2, -2), key, line);
  });
  return (timeMs) => fieldFor(secondOf(timeMs));
}

/** NaN unless the text is in one of HTTP's three date forms; `Date.parse` alone would take "0" for the year 2000. */
export function parseHttpDate(text: string | undefined): number {
  if (text === undefined || !/^[A-Za-z]{3,9},? .* \d\d:\d\d:\d\d (?:GMT|\d{4})$/.test(text)) return Number.NaN;
  return Date.parse(text.endsWith('GMT') ? text : `${text} GMT`);
}

export function secondOf(timeMs: number): number {
  return Math.floor(timeMs / 1000);
}
