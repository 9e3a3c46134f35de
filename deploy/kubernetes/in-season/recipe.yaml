# Replace this with your recipe. Its files and its output must be in an object store.
# The first run trains; every later one only appends its day's map.
product: in-season
imagery: {catalog: planetary-computer, collection: modis-13Q1-061}
area: [-98.0, 38.0, -96.0, 40.0]
time: 2018/2020
labels: {path: "s3://your-bucket/fields.gpkg", column: crop}
as_of: today
output: s3://your-bucket/in-season
