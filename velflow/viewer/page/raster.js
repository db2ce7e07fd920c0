// Painting rasters. A raster has ascending centres `x` and `y`, and `values` column by column, as
// integers to multiply by `scale`. The least integer of their type means that there is no value.

/** A colour map over the values `low` to `high`, from a function of 0 to 1. */
export function colourMap(colourAt, low, high) {
  const table = new Uint8ClampedArray(4 * 256);
  for (let level = 0; level < 256; level++) {
    const { r, g, b, opacity } = d3.rgb(colourAt(level / 255));
    table.set([r, g, b, 255 * opacity], 4 * level);
  }
  return { pixels: new Uint32Array(table.buffer), low, high };
}

/** Peaks are black. Amplitudes come scaled to their clip level. */
export const SEISMIC = colourMap(d3.interpolateRgb("#fbfbf8", "#0b0d10"), -1, 1);

const missingOf = ({ values }) => -(2 ** (8 * values.BYTES_PER_ELEMENT - 1));

/** Half the usual step between `centres`. */
export function halfStep(centres) {
  return (d3.median(d3.pairs(centres, (a, b) => b - a).filter(Boolean)) ?? 1) / 2;
}

export function extentOf(centres) {
  const half = halfStep(centres);
  return [centres[0] - half, centres.at(-1) + half];
}

export function nearest(centres, value) {
  const after = Math.min(d3.bisectLeft(centres, value), centres.length - 1);
  return after > 0 && value - centres[after - 1] < centres[after] - value ? after - 1 : after;
}

/** The place in a raster's arrays of the cell at a point. */
export function cellAt(raster, x, y) {
  return nearest(raster.x, x) * raster.y.length + nearest(raster.y, y);
}

/** The value at a point, or undefined. */
export function valueAt(raster, x, y) {
  const value = raster.values[cellAt(raster, x, y)];
  return value === missingOf(raster) ? undefined : value * raster.scale;
}

/** For each of `count` pixels across `domain`, the nearest centre, or -1 in a gap. */
function cellsOf(centres, [first, last], count) {
  const widest = 2.5 * halfStep(centres);
  return Int32Array.from({ length: count }, (_, pixel) => {
    const value = first + ((pixel + 0.5) / count) * (last - first);
    const cell = nearest(centres, value);
    return Math.abs(centres[cell] - value) <= widest ? cell : -1;
  });
}

/** Makes a trace one value a pixel: the mean of its samples there, or else an interpolation. */
function timeResampler({ y: time, values }, [first, last], count) {
  const step = (time.at(-1) - time[0]) / (time.length - 1);
  const span = (last - first) / count / step;
  const origin = (first - time[0]) / step;
  const end = time.length - 1;
  return (start, result) => {
    for (let pixel = 0; pixel < count; pixel++) {
      const at = origin + (pixel + 0.5) * span;
      if (at < -0.5 || at > end + 0.5) {
        result[pixel] = NaN;
      } else if (span > 2) {
        const from = Math.max(Math.ceil(at - span / 2), 0);
        const to = Math.min(Math.floor(at + span / 2), end);
        let sum = 0;
        for (let sample = from; sample <= to; sample++) sum += values[start + sample];
        result[pixel] = sum / (to - from + 1);
      } else {
        const sample = Math.min(Math.max(Math.floor(at), 0), end - 1);
        const share = Math.min(Math.max(at - sample, 0), 1);
        result[pixel] = values[start + sample] * (1 - share) + values[start + sample + 1] * share;
      }
    }
  };
}

function mapResampler(raster, domain, count) {
  const [rows, missing] = [cellsOf(raster.y, domain, count), missingOf(raster)];
  return (start, result) =>
    rows.forEach((row, pixel) => {
      const value = row < 0 ? missing : raster.values[start + row];
      result[pixel] = value === missing ? NaN : value;
    });
}

const scratch = document.createElement("canvas");
let memory = new Uint32Array();

/** Paint the part of `raster` within the two domains over all of `canvas`. */
export function paint(canvas, raster, colours, xDomain, yDomain) {
  const { width, height } = canvas;
  if (!raster.x.length || !raster.y.length) return;
  if (memory.length < width * height) memory = new Uint32Array(width * height);
  const pixels = memory.fill(0, 0, width * height);
  const image = new ImageData(new Uint8ClampedArray(memory.buffer, 0, 4 * width * height), width);
  const resample = (raster.isMap ? mapResampler : timeResampler)(raster, yDomain, height);
  const gain = 255 / (colours.high - colours.low || 1);
  const [slope, shift] = [gain * raster.scale, 0.5 - gain * colours.low];
  const [column, coloured] = [new Float32Array(height), new Uint32Array(height)];
  let resampled = -1;
  cellsOf(raster.x, xDomain, width).forEach((cell, left) => {
    if (cell < 0) return;
    if (cell !== resampled) {
      resample(cell * raster.y.length, column);
      for (let top = 0; top < height; top++) {
        const level = Math.min(Math.max(column[top] * slope + shift, 0), 255);
        coloured[top] = Number.isNaN(level) ? 0 : colours.pixels[level | 0];
      }
      resampled = cell;
    }
    for (let top = 0; top < height; top++) pixels[top * width + left] = coloured[top];
  });
  const context = canvas.getContext("2d");
  if (!colours.isOverlay) return context.putImageData(image, 0, 0);
  Object.assign(scratch, { width, height }).getContext("2d").putImageData(image, 0, 0);
  context.drawImage(scratch, 0, 0);
}
