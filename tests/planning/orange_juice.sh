# A planner's month on the orange juice panel, with the commands alone. test_orange_juice.py lays out the files:
# sales_WEEK.csv up to each week, plan.csv by brand, and events.csv.
nightcast init juice --empty
cd juice
cp ../plan.csv ../events.csv .
cp ../sales_148.csv sales.csv
cat > agreed.csv <<'LIST'
store,brand,ds,set,add,scale,reason
LIST
nightcast add sales.csv --name juice --id store,brand --horizons 4 --preset fast --targets units \
  --known price,deal,feat --static zone --future plan.csv --holidays US --events events.csv --adjustments agreed.csv
nightcast run juice 2> ../first_night.txt

# The run has noticed that a store was out of stock. The planner excludes those weeks, and agrees on some numbers.
grep 'run of zeros' ../first_night.txt
nightcast forecast juice -o ../with_zeros.csv
cat >> params.yaml <<'SETTING'
    exclude: [{from: 1992-06-18, to: 1992-07-09, ids: [5/1]}]
SETTING
cat >> agreed.csv <<'LIST'
8,1,1992-07-16,,20000,,=Wholesale order <b>confirmed</b>
,4,1992-07-23,,,1.5,Television campaign
9,,1992-07-30,50000,,,Store target
999,1,1992-07-16,1,,,A store that does not exist
LIST
nightcast run juice > ../second_night.txt 2>&1
nightcast forecast juice --explain -o ../explained.csv
nightcast forecast juice --by store -o ../by_store.csv

# Two weeks later, and two more.
for week in 150 152; do
  cp ../sales_$week.csv sales.csv
  nightcast run juice
done
nightcast accuracy juice | tee ../accuracy.txt
nightcast accuracy juice --by zone,step
nightcast accuracy juice --by brand --since 1992-07-30 --json > ../by_brand.json
nightcast accuracy juice --json > ../overall.json
